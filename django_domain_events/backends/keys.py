"""Reads the first deliveries of ordering keys, with a few index lookups for each key."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django_domain_events.backends.base import Backend, chunks, id_list
from django_domain_events.backends.rows import DELIVERIES, Candidate, ClaimRequest
from django_domain_events.models.delivery import OrderState

# SQLite allows 500 parts in a compound statement.
_PARTS_PER_STATEMENT = 300


class Rank(NamedTuple):
    """Sorts a key's deliveries. A started delivery stays ahead, even of an older one that commits late."""

    is_unstarted: bool
    first_due_at: datetime
    id: int


def first_ranks(db: Backend, names: Sequence[str], counts: Mapping[UUID, int]) -> dict[UUID, list[Rank]]:
    """That many of each key's first deliveries, in order."""
    keys, found = list(counts), defaultdict(list)
    read = _read_laterally if db.has_lateral_joins else _read_in_parts
    for number, order_state, first_due_at, id in read(db, names, counts):
        found[number].append((order_state != OrderState.HOLDING, first_due_at, id))
    return {
        key: [Rank._make(rank) for rank in sorted(found[number])[: counts[key]]]
        for number, key in enumerate(keys, start=1)
    }


def lock_blocked(db: Backend, request: ClaimRequest, ids: Sequence[int]) -> list[Candidate]:
    """Those of these deliveries that are blocked, and that nobody else has locked."""
    if not ids:
        return []
    sql = (
        f"SELECT {db.candidate_columns(request)} FROM {DELIVERIES} d {db.primary_key_hint} "
        f"WHERE d.id IN ({id_list(ids)}) AND d.due_at IS NULL AND d.ready_at IS NULL "
        f"AND d.finished_at IS NULL {db.lock_clause}"
    )
    return db.candidates(db.execute(sql))


def _read_laterally(db: Backend, names: Sequence[str], counts: Mapping[UUID, int]) -> list[Any]:
    # Only a constant limit tells the planner that it need not sort the whole key.
    first = _first_sql("s.place", "n.name", "k.key", max(counts.values()))
    sql = (
        "SELECT k.number, r.* FROM unnest(%s::uuid[], %s::int[]) WITH ORDINALITY k(key, count, number), "
        f"unnest(%s::text[]) n(name), unnest('{{{id_list(OrderState.values)}}}'::int2[]) s(place), "
        f"LATERAL (SELECT * FROM ({first}) f LIMIT k.count) r"
    )
    keys = ",".join([key.hex for key in counts])
    return db.execute(sql, [f"{{{keys}}}", f"{{{id_list(list(counts.values()))}}}", list(names)])


def _read_in_parts(db: Backend, names: Sequence[str], counts: Mapping[UUID, int]) -> list[Any]:
    rows = []
    keys = list(enumerate(counts, start=1))
    # All of a key is read in one statement, or a delivery could change its state unseen between two.
    for chunk in chunks(keys, max(_PARTS_PER_STATEMENT // len(OrderState) // len(names), 1)):
        parts = {
            (name, key, state): f"SELECT {number}, r.* FROM ({_first_sql(state, '%s', '%s', counts[key])}) r"
            for number, key in chunk
            for name in names
            for state in OrderState.values
        }
        parameters = [value for name, key, _ in parts for value in (name, key.hex)]
        rows += db.execute(" UNION ALL ".join(parts.values()), parameters)
    return rows


def _first_sql(order_state: object, name: str, key: str, count: int) -> str:
    return (
        f"SELECT d.place, d.first_due_at, d.id FROM {DELIVERIES} d WHERE d.place = {order_state} "
        f"AND d.subscriber = {name} AND d.key = {key} ORDER BY d.first_due_at, d.id LIMIT {count:d}"
    )
