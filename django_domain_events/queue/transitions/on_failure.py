"""Deliveries that would have become failed, and whose subscriber has `on_failure`."""

from collections.abc import Sequence
from datetime import datetime

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.failures import Failure
from django_domain_events.models.delivery import OnFailure, Status
from django_domain_events.queue.attempts import NewAttempt, keep_attempts
from django_domain_events.queue.transitions.ended import cause_fields, discard

#: A delivery, its error, and the seconds of the attempt. None if the failure has used no attempt.
FinalFailure = tuple[ClaimedDelivery, Failure, float | None]


def record_final_failures(db: Backend, failures: Sequence[FinalFailure], now: datetime) -> None:
    """Store the errors of running deliveries, which keep their lease. Their handler does not run again."""
    changes, attempts = {}, []
    for delivery, failure, seconds in failures:
        changes[delivery.id] = {
            "on_failure_state": OnFailure.DUE.value,
            "attempts": delivery.attempts + (seconds is not None),
            "failures": delivery.failures + 1,
            "retrying_since": delivery.retrying_since or now,
            "crashes": 0,
            **cause_fields(failure, now),
        }
        if seconds is not None:
            attempts.append(NewAttempt(delivery.id, delivery.attempts + 1, failure, seconds))
    db.update_each(changes)
    keep_attempts(db, attempts, now)


def discard_after_failure(db: Backend, ids: Sequence[int]) -> None:
    """For on_failure="discard"."""
    for chunk in chunks(ids):
        db.deliveries.filter(id__in=chunk).update(on_failure_state=OnFailure.DISCARDED, suspect=False)
    discard(db, ids)


def end_after_function(db: Backend, token: int, id: int, *, has_published: bool) -> bool:
    """The last write of the function's transaction, waiting for locks. Whoever is next stays blocked.

    False if the lease was lost, or someone has discarded the delivery.
    """
    held = db.deliveries.filter(id=id, token=token, discard_requested=False)
    ended = {"token": None, "due_at": None, "finished_at": db.now(), "crashes": 0}
    if not has_published:
        return held.update(status=Status.FAILED, on_failure_state=OnFailure.DECLINED, **ended) == 1
    published = {"on_failure_state": OnFailure.PUBLISHED, "suspect": False}
    return held.update(status=Status.DISCARDED, order_state=None, **published, **ended) == 1


def fail_after_function(db: Backend, errors: Sequence[NewAttempt], now: datetime) -> None:
    """The function itself has failed. Its error joins the history, and the handler's stays the last error."""
    for chunk in chunks([error.delivery_id for error in errors]):
        db.deliveries.filter(id__in=chunk).update(
            status=Status.FAILED,
            on_failure_state=OnFailure.DECLINED,
            token=None,
            due_at=None,
            finished_at=now,
            crashes=0,
        )
    keep_attempts(db, errors, now)
