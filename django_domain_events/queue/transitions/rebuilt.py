"""Deliveries that a rebuild puts back in line."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from django.db.models import F

from django_domain_events.backends.base import Backend
from django_domain_events.models.delivery import OrderState
from django_domain_events.queue.transitions.planned import reopen


def start_again(db: Backend, ids: Sequence[int]) -> None:
    """Reset deliveries that are not done, as a replay resets finished ones.

    A live one that still waits does not become `replayed`, since its handler has yet to send its mail.
    """
    if ids:
        live = list(
            db.deliveries.filter(id__in=ids, finished_at=None, replayed=None).values_list("id", flat=True)
        )
        reopen(db, ids, db.now(), again=True)
        db.deliveries.filter(id__in=live).update(replayed=None)


def reorder(db: Backend, due_times: Mapping[int, datetime]) -> None:
    """Give pending deliveries new first due times, by which alone their keys' turns then go."""
    db.update_each({id: {"first_due_at": due_at, "replaces": 0} for id, due_at in due_times.items()})
    rows = db.deliveries.filter(id__in=due_times)
    rows.exclude(key=None).update(order_state=OrderState.QUEUED)
    # A delivery that waits for its turn in a sequence stays blocked.
    rows.exclude(order_state=OrderState.BLOCKED).update(due_at=F("first_due_at"), ready_at=None)
