"""Finds whose turn it is, among the deliveries of one key and in the sequence of one event. Writes nothing.

The first delivery of a key is its head. A delivery behind another is blocked: it leaves the due index, so
that it costs claims nothing. Unblocking a keyed delivery too early is safe, since a claim checks again.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from django.db.models import Exists, OuterRef

from django_domain_events.backends.base import Backend, chunks, id_list
from django_domain_events.backends.keys import Rank
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import DONE, WAITING, OrderState, Status

# With more keys than this, it pays to ask first which of them may have a blocked head. Usually none has.
_FEW_KEYS = 20

# Every ordered delivery passes through these two statements, and the ORM would double their cost.
_FIRST_IN_STATE = (
    f"(SELECT f.id FROM {DELIVERIES} f WHERE f.place = {{order_state}} AND f.subscriber = %s "
    "AND f.key = d.key ORDER BY f.first_due_at, f.id LIMIT 1)"
)
_ORDERED_AMONG = (
    f"SELECT d.id, d.subscriber, d.key, d.event_id, d.discard_requested FROM {DELIVERIES} d "
    "WHERE d.id IN ({}) AND (d.key IS NOT NULL OR d.position IS NOT NULL)"
)


class OrderedRow(NamedTuple):
    id: int
    key: UUID
    status: Status
    first_due_at: datetime
    due_at: datetime | None
    ready_at: datetime | None
    order_state: int

    @property
    def rank(self) -> Rank:
        return Rank(self.order_state != OrderState.HOLDING, self.first_due_at, self.id)

    @property
    def is_blocked(self) -> bool:
        return self.due_at is None and self.ready_at is None and self.status in WAITING


class Successors(NamedTuple):
    #: Blocked deliveries whose turn has come.
    ids: list[int]
    #: Those of the predecessors that have a key, and that someone discarded while they ran.
    cancelled_predecessors: list[int]


def heads(
    db: Backend, names: Sequence[str], member_ids: Collection[int], *, skip_lone: bool = False
) -> dict[UUID, OrderedRow]:
    """The head of each key that one of these deliveries has, in a few index lookups for each key.

    `skip_lone` leaves out a key if that very delivery is its head, and none has started or is blocked.
    """
    firsts, parameters = _firsts_sql(names, list(OrderState))
    states = OrderState.values * len(names)
    found: dict[UUID, OrderedRow] = {}
    for chunk in chunks(list(member_ids)):
        state_by_id: dict[int, int] = {}
        sql = f"SELECT d.id, {firsts} FROM {DELIVERIES} d WHERE d.id IN ({id_list(chunk)})"
        for member, *contenders in db.execute(sql, parameters):
            first = {id: state for id, state in zip(contenders, states, strict=True) if id}
            if not (skip_lone and first == {member: OrderState.QUEUED}):
                state_by_id |= first
        if not state_by_id:
            continue
        rows = db.deliveries.filter(id__in=state_by_id, key__isnull=False).values_list(
            *OrderedRow._fields[:-1]
        )
        if len(rows) < len(state_by_id):
            # A head was erased or purged meanwhile. Its followers may be running, so read again.
            return heads(db, names, member_ids, skip_lone=skip_lone)
        for id, *fields in rows:
            # A head may have ended since, while its followers run on. So its state is the one read first.
            row = OrderedRow._make((id, *fields, state_by_id[id]))
            if row.key not in found or row.rank < found[row.key].rank:
                found[row.key] = row
    return found


def successors(db: Backend, ids: Sequence[int]) -> Successors:
    """Who is next in the keys and sequences of these deliveries.

    It goes by what each row stores and not by its subscriber's options, which may have changed since.
    """
    member_by_key: defaultdict[str, dict[object, int]] = defaultdict(dict)
    event_ids, found = set(), Successors([], [])
    for chunk in chunks(ids):
        for id, name, key, event_id, cancelled in db.execute(_ORDERED_AMONG.format(id_list(chunk))):
            if not key:
                event_ids.add(event_id)
                continue
            member_by_key[name][key] = id
            if cancelled:
                found.cancelled_predecessors.append(id)
    for name, members in member_by_key.items():
        names, member_ids = get_registry().names_of(name), list(members.values())
        if len(member_ids) > _FEW_KEYS:
            member_ids = _with_key_held_or_blocked(db, names, member_ids)
        found.ids.extend(head.id for head in heads(db, names, member_ids).values() if head.is_blocked)
    for chunk in chunks(sorted(event_ids)):
        found.ids.extend(next_in_sequence(db, event_id__in=chunk))
    return found


def _with_key_held_or_blocked(db: Backend, names: Sequence[str], member_ids: Sequence[int]) -> list[int]:
    """Asks key by key. Under an old snapshot, one search over all keys would read every dead row."""
    firsts, parameters = _firsts_sql(names, [OrderState.HOLDING, OrderState.BLOCKED])
    sql = f"SELECT d.id FROM {DELIVERIES} d WHERE d.id IN ({{}}) AND COALESCE({firsts}) IS NOT NULL"
    return [
        id for chunk in chunks(member_ids) for (id,) in db.execute(sql.format(id_list(chunk)), parameters)
    ]


def _firsts_sql(names: Sequence[str], states: Sequence[OrderState]) -> tuple[str, list[str]]:
    """A column for each name and state, with the first id in the key of row `d`. And their parameters."""
    columns = ", ".join(_FIRST_IN_STATE.format(order_state=state.value) for _ in names for state in states)
    return columns, [name for name in names for _ in states]


def next_in_sequence(db: Backend, **among: object) -> list[int]:
    """The blocked deliveries that match `among`, and whose predecessors in their sequence are all done."""
    earlier = db.deliveries.filter(event_id=OuterRef("event_id"), position__lt=OuterRef("position"))
    blocked = db.deliveries.filter(key=None, **among)._blocked()
    return list(blocked.exclude(Exists(earlier.exclude(status__in=DONE))).values_list("id", flat=True))
