import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from uuid import UUID

from django_domain_events.backends.keys import Rank, first_ranks, lock_blocked
from django_domain_events.backends.rows import Candidate
from django_domain_events.queue import order, transitions
from django_domain_events.queue.gates.base import Admission, ClaimTransaction, Gate
from django_domain_events.queue.partitions.ids import is_for_expansions


class OrderingGate(Gate):
    """Starts only the head of each key, with the deliveries that follow it directly. Blocks the others."""

    opens_on_completion = True

    def __init__(self, *, allows_followers: bool) -> None:
        """`allows_followers` lets one claim hold several deliveries of a key."""
        self._allows_followers = allows_followers
        # The locked, due rows that are behind an admitted head, by id.
        self._due_behind: dict[int, Candidate] = {}
        # The keys that may have more deliveries than their head.
        self._busy_keys: set[UUID | None] = set()

    def for_claim(self, tx: ClaimTransaction) -> Gate:
        return OrderingGate(allows_followers=self._allows_followers)

    def admit(self, tx: ClaimTransaction, rows: list[Candidate]) -> Admission:
        head_ids = {row.key: row.id for row in reversed(rows) if row.key}
        heads = order.heads(tx.db, tx.names, head_ids.values(), skip_lone=True)
        head_ids |= {key: head.id for key, head in heads.items()}
        behind = {row.id: row for row in rows if row.key and head_ids[row.key] != row.id}
        admitted = [row for row in rows if row.id not in behind]
        self._busy_keys |= {*heads, *(row.key for row in behind.values())}
        if self._allows_followers and tx.request.followers:
            # These may follow their head, which saves blocking them. If not, a later claim meets them again.
            keys = {row.key for row in admitted}
            self._due_behind |= {id: row for id, row in behind.items() if row.key in keys}
            tx.possible_followers = len(self._due_behind)
        transitions.block(tx.db, sorted(behind.keys() - self._due_behind.keys()))
        # A head can be blocked itself, if its predecessor ended without unblocking it.
        transitions.unblock(tx.db, [head.id for head in heads.values() if head.is_blocked])
        return Admission(admitted, len(behind))

    def followers(self, tx: ClaimTransaction, heads: Sequence[Candidate], room: int) -> list[Candidate]:
        by_key = {row.key: row for row in heads if row.key and self._may_have_followers(row)}
        if not by_key:
            return []
        # Each key may have an equal share of the room, or else all its rows that this claim has locked.
        due, share = Counter(row.key for row in self._due_behind.values()), math.ceil(room / len(by_key))
        counts = {key: 1 + min(max(due[key], share), room) for key in by_key}
        ranks = first_ranks(tx.db, tx.names, counts)
        next_up = ((key, id) for key, head in by_key.items() for id in _ids_behind(head, ranks[key]))
        wanted = list(islice(next_up, room))
        # A due row that this claim has not read has not been through the gates, so it cannot follow.
        blocked = lock_blocked(tx.db, tx.request, [id for _, id in wanted if id not in self._due_behind])
        locked = self._due_behind | {row.id: row for row in blocked}
        found, ended = [], set()
        for key, id in wanted:
            if key not in ended and id in locked and _may_follow(locked[id], by_key[key]):
                found.append(locked[id])
            else:
                ended.add(key)
        return found

    def _may_have_followers(self, head: Candidate) -> bool:
        # If a crash made an expansion run again, it could add targets that later events have had already.
        is_expansion = is_for_expansions(head.partition)
        return self._allows_followers and head.key in self._busy_keys and not is_expansion


def _ids_behind(head: Candidate, ranks: list[Rank]) -> Iterator[int]:
    if not ranks or ranks[0].id != head.id:
        return
    for before, rank in pairwise(ranks):
        # Claimed deliveries sort by time alone, so a follower that committed late would become the head.
        if (rank.first_due_at, rank.id) < (before.first_due_at, before.id):
            return
        yield rank.id


def _may_follow(row: Candidate, head: Candidate) -> bool:
    is_alike = row.partition == head.partition and row.context_key == head.context_key
    return is_alike and row.key_source == head.key_source and not row.suspect
