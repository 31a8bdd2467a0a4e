"""Groups deliveries into the calls of a handler."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import TypeVar
from uuid import UUID

from django_domain_events.backends.rows import Candidate, ClaimedDelivery
from django_domain_events.models.delivery import Status
from django_domain_events.queue.gates.base import ClaimTransaction

_Row = TypeVar("_Row", ClaimedDelivery, Candidate)

# Finding one batch's followers takes several statements.
_MOST_BATCHES_FOLLOWED = 10
# A partition is charged for its calls in advance, so a slow one must not get more than it can run.
_FOLLOWERS_SECONDS = 0.2


def into_calls(rows: Sequence[_Row], size: int) -> list[list[_Row]]:
    """A batch holds the rows of one partition, one tenant and one propagated context."""
    if size == 1:
        return [[row] for row in rows]
    alike: defaultdict[tuple[int | None, UUID | None], list[_Row]] = defaultdict(list)
    for row in rows:
        alike[row.partition_key, row.context_key].append(row)
    return [call for group in alike.values() for call in _cut(group, size)]


def fill_batches(tx: ClaimTransaction, batches: list[list[Candidate]], size: int) -> list[list[Candidate]]:
    """Unless the due rows already fill several batches, those behind them may join."""
    kinds = {(batch[0].partition_key, batch[0].context_key) for batch in batches}
    if len(kinds) < len(batches) or len(batches) > _MOST_BATCHES_FOLLOWED:
        return batches
    return [_cut(batch + _followers(tx, batch, size - len(batch)), size)[0] for batch in batches]


def add_followers(tx: ClaimTransaction, calls: list[list[Candidate]], most: float) -> list[list[Candidate]]:
    """Add a call for each delivery that may follow one of these, until there are `most` calls."""
    request = tx.request
    if not request.concurrent:
        # One thread runs them all, and the request says how many it has time for.
        most = min(most, request.calls)
    room = min(request.followers, most - len(calls))
    # A delivery that has failed is likely to fail again, and its followers would only be released.
    followers = _followers(tx, [row for [row] in calls if row.status == Status.PENDING], int(room))
    if use := request.partitions:
        seconds = accumulate(use.seconds_per_call(row.partition) for row in followers)
        followers = followers[: sum(so_far <= _FOLLOWERS_SECONDS for so_far in seconds)]
    return trim(tx, calls + [[row] for row in followers]) if followers else calls


def predecessors_in(calls: Sequence[Sequence[ClaimedDelivery]]) -> dict[int, int]:
    """For each delivery that comes after another of its key, the id of the one just before it."""
    predecessors, latest = {}, dict[UUID, int]()
    for row in chain.from_iterable(calls):
        if row.key:
            if before := latest.get(row.key):
                predecessors[row.id] = before
            latest[row.key] = row.id
    return predecessors


def trim(tx: ClaimTransaction, calls: list[list[Candidate]]) -> list[list[Candidate]]:
    for gate in tx.gates:
        calls = gate.trim(tx, calls)
    return calls


def _followers(tx: ClaimTransaction, heads: list[Candidate], room: int) -> list[Candidate]:
    return [row for gate in tx.gates for row in gate.followers(tx, heads, room)] if room > 0 else []


def _cut(rows: Sequence[_Row], size: int) -> list[list[_Row]]:
    """No call is longer than `size`, or than the `max_batch` of any of its rows."""
    calls: list[list[_Row]] = []
    room: float = 0
    for row in rows:
        allowed = min(size, row.max_batch or math.inf)
        if calls and len(calls[-1]) < min(room, allowed):
            calls[-1].append(row)
            room = min(room, allowed)
        else:
            calls.append([row])
            room = allowed
    return calls
