"""The messages that carry claimed calls through a remote runner's queue.

Their deliveries are `running` under the message's token, which the remote worker swaps for one of its own.
So of any number of copies of a message, at most one does anything.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Lease
from django_domain_events.models.delivery import DeliveryQuerySet
from django_domain_events.queue import transitions
from django_domain_events.queue.locks import read_states

# Resends wait one lease, then two, four and eight.
_MOST_DOUBLINGS = 3


class TaskMessage(NamedTuple):
    """The arguments of the remote task. Workers of the previous release read them, so they never change."""

    database: str
    subscriber: str
    token: int
    delivery_ids: list[int]


def enqueued_deliveries(db: Backend, message: TaskMessage) -> DeliveryQuerySet:
    """The deliveries that still wait for this message."""
    return db.deliveries.filter(id__in=message.delivery_ids, token=message.token, sends__gt=0)


def renew_overdue(
    db: Backend, subscriber: str, calls: Sequence[Sequence[int]], lease: Lease, now: datetime
) -> list[TaskMessage]:
    """The messages of these calls, to send again. They keep their token, so a slow copy is still good."""
    renewed = []
    for ids in calls:
        rows = db.deliveries.filter(id__in=ids, sends__gt=0).select_for_update()
        if held := list(rows.values_list("id", "token", "sends")):
            _, token, sends = held[0]
            wait = timedelta(seconds=lease.seconds * 2 ** min(sends, _MOST_DOUBLINGS))
            transitions.enqueue(db, [id for id, _, _ in held], sends=sends + 1, resend_at=now + wait)
            renewed.append(TaskMessage(db.alias, subscriber, token or 0, list(ids)))
    return renewed


def resend_soon(db: Backend, message: TaskMessage, seconds: float) -> None:
    """For a message that the broker did not take."""
    with db.writing():
        locked = transitions.lock(enqueued_deliveries(db, message))
        transitions.enqueue(db, locked, resend_at=db.now() + timedelta(seconds=seconds))


def recall(db: Backend, name: str, calls: int) -> list[int]:
    """Make up to that many of the oldest enqueued calls due again, and return their deliveries' ids.

    Their messages will then do nothing. Leaves the deliveries that a crash or a failure has split off.
    """
    ids = [id for state in read_states(db, [name]) for slot in state.slots[:calls] for id in slot]
    recalled = transitions.lock(
        db.deliveries.filter(id__in=ids, subscriber=name, sends__gt=0, max_batch=None)
    )
    transitions.release(db, recalled)
    return recalled
