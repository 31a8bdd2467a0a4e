"""Groups deliveries into the calls of a handler."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar
from uuid import UUID

from django_domain_events.backends.rows import Candidate, ClaimedDelivery
from django_domain_events.queue.gates.base import ClaimTransaction
from django_domain_events.queue.order import OrderedRow

_Row = TypeVar("_Row", ClaimedDelivery, Candidate)
_AnyRow = TypeVar("_AnyRow", bound=ClaimedDelivery | Candidate | OrderedRow)

# Finding one batch's followers takes several statements.
_MOST_BATCHES_FOLLOWED = 10


def into_calls(rows: Sequence[_Row], size: int) -> list[list[_Row]]:
    """A batch holds the rows of one partition, one tenant and one propagated context."""
    if size == 1:
        return [[row] for row in rows]
    alike: defaultdict[tuple[int | None, UUID | None], list[_Row]] = defaultdict(list)
    for row in rows:
        alike[row.partition_key, row.context_key].append(row)
    return [call for group in alike.values() for call in _cut(group, size)]


def with_followers(tx: ClaimTransaction, batches: list[list[Candidate]], size: int) -> list[list[int]]:
    """The ids of each call. Unless the due rows already fill several batches, those behind them may join."""
    kinds = {(batch[0].partition_key, batch[0].context_key) for batch in batches}
    if size == 1 or len(kinds) < len(batches) or len(batches) > _MOST_BATCHES_FOLLOWED:
        return [[row.id for row in batch] for batch in batches]
    calls = []
    for batch in batches:
        rows: list[Candidate | OrderedRow] = list(batch)
        for gate in tx.gates:
            rows += gate.followers(tx, batch, size - len(rows))
        calls.append([row.id for row in _cut(rows, size)[0]])
    return calls


def _cut(rows: Sequence[_AnyRow], size: int) -> list[list[_AnyRow]]:
    """No call is longer than `size`, or than the `max_batch` of any of its rows."""
    calls: list[list[_AnyRow]] = []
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
