"""Deliveries that are new, or begin anew."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from django.db.models import Case, F, Value, When

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import (
    Inserted,
    NewDelivery,
    NewEvent,
    target_key,
    wakeups_of,
)
from django_domain_events.failures import Failure
from django_domain_events.models import Delivery
from django_domain_events.models.delivery import DONE, OrderState, Status
from django_domain_events.queue.attempts import NewAttempt, keep_attempts, latest_error
from django_domain_events.queue.transitions.ended import cause_fields
from django_domain_events.queue.transitions.waiting import unblock_successors

FRESH_RETRIES = {"failures": 0, "timeouts": 0, "retrying_since": None, "crashes": 0, "max_batch": None}
_REPLAYED = {
    "generation": F("generation") + 1,
    "replayed": True,
    "steps": 0,
    "checkpoint": None,
    "progress": None,
}
_KEY_FIELDS = ("key", "key_source", "replaceable", "order_state", "partition_key", "partition_label")


def insert_events(db: Backend, events: Sequence[NewEvent], *, first_format: bool = False) -> list[Inserted]:
    """Write events with their deliveries. Empty if the one event's idempotency key exists."""
    return db.insert(events, first_format=first_format)


def insert_deliveries(db: Backend, rows: Sequence[tuple[int, NewDelivery, datetime]], now: datetime) -> None:
    """Add deliveries to stored events, which are locked. Each row is (event id, plan, first due time)."""
    db.insert_each(
        [
            {
                "event_id": event_id,
                "subscriber": plan.subscriber,
                "target": plan.target,
                "target_key": target_key(plan.target),
                "status": plan.status,
                "first_due_at": due_at,
                "due_at": due_at if plan.claimable and plan.partition_key is None else None,
                "ready_at": due_at if plan.claimable and plan.partition_key is not None else None,
                "finished_at": now if plan.finished else None,
                "position": plan.position,
                "unrouted": plan.unrouted,
                "replayed": plan.replayed or None,
                **key_fields(plan),
            }
            for event_id, plan, due_at in rows
        ]
    )
    db.add_wakeups(wakeups_of(rows))


def record_unrouted(db: Backend, event_id: int, subscriber: str, failure: Failure, now: datetime) -> int:
    """Store why a new delivery was inserted as failed. Returns its id."""
    # Any other rows are for the event's targets, and are older.
    id = max(db.deliveries.filter(event_id=event_id, subscriber=subscriber).values_list("id", flat=True))
    db.deliveries.filter(id=id).update(unrouted=True, retrying_since=now, **cause_fields(failure, now))
    keep_attempts(db, [NewAttempt(id, 0, failure, 0)], now)
    return id


def replan(db: Backend, plans: Mapping[int, NewDelivery]) -> None:
    """Give finished deliveries the keys that today's code gives them, before they are reopened."""
    changed = []
    for row in db.deliveries.filter(id__in=plans).only(*_KEY_FIELDS, "position", "unrouted"):
        plan = plans[row.id]
        # If the key stays, a later claim brings the row's fingerprint up to date.
        if (row.key, row.partition_key, row.unrouted) != (plan.key, plan.partition_key, plan.finished):
            position = None if plan.key else row.position
            changed.append(Delivery(id=row.id, position=position, unrouted=plan.finished, **key_fields(plan)))
    db.deliveries.bulk_update(changed, [*_KEY_FIELDS, "position", "unrouted"], batch_size=100)


def reopen(db: Backend, ids: Sequence[int], due_at: datetime, *, again: bool = False) -> None:
    """Make deliveries that are not running due, with their retries afresh and their history kept.

    `again` makes it a replay. That changes the `delivery_key`, so that outside systems see a new delivery,
    and starts its steps from the beginning.
    """
    rows = db.deliveries.filter(id__in=ids)
    # A delivery that was done has given up its turn, and now comes last among those of its key.
    queued = Case(When(key__isnull=False, then=Value(OrderState.QUEUED)), default=None)
    # Its `last_error` may say why it was discarded, which is no longer true. The real error comes back.
    rows.filter(status__in=DONE).update(
        first_due_at=due_at, order_state=queued, replaces=0, last_error=latest_error()
    )
    rows.update(
        status=Status.PENDING,
        due_at=due_at,
        ready_at=None,
        finished_at=None,
        discard_requested=False,
        on_failure_state=None,
        **FRESH_RETRIES,
        **(_REPLAYED if again else {}),
    )
    # A delivery in a sequence waits for its turn again.
    if rows.filter(position__isnull=False).update(due_at=None, order_state=OrderState.BLOCKED):
        unblock_successors(db, ids)


def key_fields(plan: NewDelivery) -> dict[str, Any]:
    return {name: getattr(plan, name) for name in _KEY_FIELDS}
