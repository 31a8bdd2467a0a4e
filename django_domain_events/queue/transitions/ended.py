"""Deliveries whose attempt has ended, or that are discarded."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.db.models import F

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import (
    ClaimedDelivery,
)
from django_domain_events.failures import Failure
from django_domain_events.models.delivery import Status
from django_domain_events.queue.attempts import NewAttempt, keep_attempts
from django_domain_events.queue.transitions.waiting import unblock_successors


class FailedCall(NamedTuple):
    delivery: ClaimedDelivery
    failure: Failure
    seconds: float
    #: None if it has failed for good.
    retry_at: datetime | None
    timed_out: bool
    suspect: bool


def succeed(db: Backend, token: int, ids: Sequence[int]) -> list[int]:
    """Acknowledge the rows that `token` still holds. Skips locked rows, and returns the others."""
    return db.succeed(token, ids)


def succeed_in_transaction(db: Backend, token: int, ids: Sequence[int], addresses: Sequence[str]) -> bool:
    """Acknowledge as an atomic handler's last write, waiting for locks. False if the lease was lost."""
    return db.succeed_in_transaction(token, ids, addresses)


def postpone(db: Backend, due_times: Sequence[tuple[ClaimedDelivery, datetime]], now: datetime) -> None:
    """Retry deliveries later without using an attempt. Nobody may have asked to discard them."""
    retrying = {"status": Status.RETRYING, "token": None, "timeouts": 0, "suspect": False, "crashes": 0}
    db.update_each(
        {
            delivery.id: {**retrying, "due_at": due_at, "retrying_since": delivery.retrying_since or now}
            for delivery, due_at in due_times
        }
    )


def record_failures(db: Backend, calls: Sequence[FailedCall], now: datetime) -> None:
    """Use an attempt of each delivery."""
    changes, attempts = {}, []
    for delivery, failure, seconds, retry_at, timed_out, suspect in calls:
        changes[delivery.id] = {
            "status": Status.RETRYING if retry_at else Status.FAILED,
            "due_at": retry_at,
            "finished_at": None if retry_at else now,
            "token": None,
            "attempts": delivery.attempts + 1,
            "failures": delivery.failures + 1,
            "timeouts": delivery.timeouts + 1 if timed_out else 0,
            "retrying_since": delivery.retrying_since or now,
            "suspect": suspect,
            "crashes": 0,
            **cause_fields(failure, now),
        }
        attempts.append(NewAttempt(delivery.id, delivery.attempts + 1, failure, seconds))
    db.update_each(changes)
    keep_attempts(db, attempts, now)


def give_up_on_suspects(
    db: Backend, failures: Sequence[tuple[ClaimedDelivery, Failure]], now: datetime
) -> None:
    """Fail deliveries that have crashed too often. Those attempts are on record already."""
    failed = {"status": Status.FAILED, "due_at": None, "finished_at": now, "token": None, "crashes": 0}
    db.update_each(
        {
            delivery.id: {
                **failed,
                "retrying_since": delivery.retrying_since or now,
                **cause_fields(failure, now),
            }
            for delivery, failure in failures
        }
    )


def discard(db: Backend, ids: Sequence[int], reason: str = "", *, attempted: bool = False) -> None:
    """End deliveries for good, and let those behind them go ahead."""
    if not ids:
        return
    changes: dict[str, Any] = {"last_error": reason} if reason else {}
    now = db.now()
    for chunk in chunks(ids):
        db.deliveries.filter(id__in=chunk).update(
            status=Status.DISCARDED,
            attempts=F("attempts") + int(attempted),
            finished_at=now,
            due_at=None,
            ready_at=None,
            token=None,
            sends=0,
            order_state=None,
            **changes,
        )
    unblock_successors(db, ids)


def discard_each(db: Backend, reasons: Mapping[int, str], *, attempted: bool = False) -> None:
    """`discard`, with a reason for each delivery."""
    if len(distinct := set(reasons.values())) == 1:
        discard(db, list(reasons), distinct.pop(), attempted=attempted)
    else:
        db.update_each({id: {"last_error": reason} for id, reason in reasons.items() if reason})
        discard(db, list(reasons), attempted=attempted)


def request_discard(db: Backend, ids: Sequence[int], reason: str = "") -> None:
    """Let running deliveries finish, but never be retried."""
    changes = {"last_error": reason} if reason else {}
    db.deliveries.filter(id__in=ids).update(discard_requested=True, **changes)


def cause_fields(failure: Failure, now: datetime) -> dict[str, Any]:
    return {
        "last_error": failure.summary,
        "error_class": failure.error_class,
        "error_location": failure.location,
        "failed_at": now,
    }
