"""Deliveries that wait for another or for their partition's turn, or that stand for others."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from django.db.models import BigIntegerField, Case, F, QuerySet, Value, When
from django.db.models.functions import Coalesce

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import Wakeup
from django_domain_events.models import Delivery
from django_domain_events.models.delivery import OrderState, Status
from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.queue import order
from django_domain_events.queue.erasure import drop_erased_keys


class NewKey(NamedTuple):
    id: int
    old: UUID | None
    new: UUID | None
    replaceable: bool


class Survivor(NamedTuple):
    id: int
    replaces: int
    first_due_at: datetime
    due_at: datetime


def lock(rows: QuerySet[Delivery], *, wait: bool = False) -> list[int]:
    """Lock these rows, in the order of their ids, and return the ids. Skips locked ones unless `wait`."""
    return list(rows.select_for_update(skip_locked=not wait).order_by("id").values_list("id", flat=True))


def lock_with_partitions(rows: QuerySet[Delivery]) -> dict[int, int | None]:
    """Like `lock` with `wait`, but returns the partition key of each id too."""
    return dict(rows.select_for_update().order_by("id").values_list("id", "partition_key"))


def enter_partitions(db: Backend, ids: Sequence[int]) -> None:
    """Move waiting deliveries from the due index into their partitions. The caller gives those a turn."""
    for chunk in chunks(ids):
        key = Coalesce("partition_key", Value(SHARED_PARTITION), output_field=BigIntegerField())
        # MySQL assigns from left to right, so `ready_at` must come before `due_at`.
        db.deliveries.filter(id__in=chunk).update(partition_key=key, ready_at=F("due_at"), due_at=None)


def leave_partitions(db: Backend, ids: Sequence[int]) -> None:
    """Undo `enter_partitions`."""
    for chunk in chunks(ids):
        db.deliveries.filter(id__in=chunk).update(due_at=F("ready_at"), ready_at=None)


def block(db: Backend, ids: Sequence[int]) -> None:
    """Take deliveries out of the due index until their turn comes."""
    blocked = _unless_holding(OrderState.BLOCKED)
    for chunk in chunks(ids):
        db.deliveries.filter(id__in=chunk).update(due_at=None, ready_at=None, order_state=blocked)


def unblock(db: Backend, ids: Sequence[int]) -> int:
    """Undo `block`, and return for how many. It takes its own locks, and skips rows that others hold."""
    count, queued = 0, _unless_holding(OrderState.QUEUED)
    for chunk in chunks(ids):
        with db.writing():
            locked = lock(db.deliveries.filter(id__in=chunk)._blocked())
            count += db.deliveries.filter(id__in=locked).update(due_at=F("first_due_at"), order_state=queued)
    return count


def unblock_successors(db: Backend, ids: Sequence[int]) -> int:
    """Unblock whoever is next in the keys and sequences of these deliveries. Returns how many."""
    successors = order.successors(db, ids)
    for chunk in chunks(successors.cancelled_predecessors):
        drop_erased_keys(db, chunk)
    return unblock(db, successors.ids)


def rekey(db: Backend, keys: Sequence[NewKey], source: int) -> None:
    """Move deliveries that are not done to the keys that the option `source` gives them."""
    for replaceable in {key.replaceable for key in keys}:
        ids = [key.id for key in keys if key.replaceable == replaceable]
        db.deliveries.filter(id__in=ids).update(key_source=source, replaceable=replaceable)
    if moved := [Delivery(id=key.id, key=key.new) for key in keys if key.new != key.old]:
        rows = db.deliveries.filter(id__in=[row.id for row in moved])
        rows._blocked().update(due_at=F("first_due_at"))
        db.deliveries.bulk_update(moved, ["key"], batch_size=100)
        # Under the new key they go in their original order, but for those that are running now.
        holding = When(status=Status.RUNNING, then=Value(OrderState.HOLDING))
        rows.update(order_state=Case(When(key=None, then=None), holding, default=Value(OrderState.QUEUED)))


def take_place_of_duplicates(db: Backend, survivors: Sequence[Survivor]) -> None:
    """Make waiting deliveries stand for their duplicates, and due in their stead."""
    if survivors:
        db.update_each(
            {
                id: {"replaces": replaces, "first_due_at": first_due_at, "due_at": due_at, "ready_at": None}
                for id, replaces, first_due_at, due_at in survivors
            }
        )
        rows = db.deliveries.filter(id__in=[survivor.id for survivor in survivors])
        rows.filter(order_state=OrderState.BLOCKED).update(order_state=OrderState.QUEUED)


def count_duplicates(db: Backend, id: int, replaces: int) -> None:
    """Make a waiting delivery stand for that many duplicates, while it keeps its own due time."""
    db.deliveries.filter(id=id).update(replaces=replaces)


def bring_forward(db: Backend, event_ids: Sequence[int], due_at: datetime) -> None:
    """Give an earlier due time to those deliveries of these events that had no delay and have not run."""
    new = db.deliveries.filter(status=Status.PENDING, attempts=0, retrying_since=None)
    for chunk in chunks(event_ids):
        undelayed = new.filter(event_id__in=chunk, first_due_at=F("event__published_at"))
        undelayed.filter(due_at=F("first_due_at")).update(due_at=due_at)
        in_partitions = undelayed.filter(ready_at=F("first_due_at"))
        partitions = in_partitions.values_list("subscriber", "partition_key").distinct()
        db.add_wakeups(Wakeup(name, key, due_at) for name, key in partitions if key is not None)
        in_partitions.update(ready_at=due_at)
        undelayed.update(first_due_at=due_at)
        db.events.filter(id__in=chunk, available_at=F("published_at")).update(available_at=due_at)


def _unless_holding(state: OrderState) -> Case:
    """A delivery that has started keeps holding its key, whether it is blocked or not."""
    return Case(When(order_state=OrderState.HOLDING, then=Value(OrderState.HOLDING)), default=Value(state))
