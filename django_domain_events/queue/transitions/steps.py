"""Deliveries whose handler has returned `Continue`."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from django.db.models import Exists, F, OuterRef

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.subscribers.steps import Continue
from django_domain_events.models.delivery import Status
from django_domain_events.queue.transitions.planned import FRESH_RETRIES

# An earlier step's errors stay in the history only.
_NEW_STEP = {
    "status": Status.PENDING,
    "token": None,
    "suspect": False,
    # Or its `when` would be asked again, and could end the work halfway.
    "unrouted": False,
    "last_error": "",
    "error_class": "",
    "error_location": "",
    "failed_at": None,
    **FRESH_RETRIES,
}


def end_steps(db: Backend, steps: Sequence[tuple[ClaimedDelivery, Continue]], now: datetime) -> None:
    """Make running deliveries due for their next step. They keep their key or their turn in a sequence."""
    db.update_each(
        {
            delivery.id: {
                **_NEW_STEP,
                "due_at": now + timedelta(seconds=step._seconds()),
                "steps": delivery.steps + 1,
                "checkpoint": step._json,
                "progress": step.progress,
            }
            for delivery, step in steps
        }
    )


def keep_checkpoint(db: Backend, id: int, step: Continue) -> None:
    """For a delivery that was discarded during its step, so that a retry does not repeat that step.

    An erased event's content must not come back in a checkpoint.
    """
    unerased = db.events.filter(id=OuterRef("event_id"), erased_at=None)
    rows = db.deliveries.filter(Exists(unerased), id=id)
    rows.update(steps=F("steps") + 1, checkpoint=step._json, progress=step.progress)
