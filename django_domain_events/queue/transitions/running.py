"""Deliveries that start, run, or are given back."""

import logging
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from django.db.models import Case, F, Value, When

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import (
    ClaimedDelivery,
    ClaimRequest,
    ClaimResult,
    Lease,
    NewDelivery,
)
from django_domain_events.failures import Failure
from django_domain_events.models.delivery import Status
from django_domain_events.queue.attempts import NewAttempt, keep_attempts
from django_domain_events.queue.transitions.ended import cause_fields, discard
from django_domain_events.queue.transitions.planned import key_fields
from django_domain_events.queue.transitions.waiting import lock

logger = logging.getLogger("django_domain_events")

_MOST_LOGGED_IDS = 20


def start_due(db: Backend, request: ClaimRequest, limit: int) -> ClaimResult:
    """Lock and start the longest-due deliveries, in one step."""
    return db.claim(request, limit)


def start(
    db: Backend,
    ids: Sequence[int],
    lease: Lease,
    now: datetime,
    *,
    count_start: bool = False,
    max_bytes: int = sys.maxsize,
) -> list[ClaimedDelivery]:
    """Start locked deliveries, up to the one that brings their events to `max_bytes`.

    `count_start` counts a crash in advance, which any stored result takes back.
    """
    return db.start(ids, lease, now, count_start=count_start, max_bytes=max_bytes)


def renew(db: Backend, token: int, ids: Sequence[int], seconds: float) -> list[int]:
    """Extend the lease of the rows that `token` still holds. Skips locked rows, and returns the others."""
    return db.renew(token, ids, seconds)


def enqueue(db: Backend, ids: Sequence[int], *, sends: int = 1, resend_at: datetime | None = None) -> None:
    """Mark running deliveries as waiting in a remote runner's queue."""
    db.deliveries.filter(id__in=ids).update(sends=sends, due_at=resend_at or F("due_at"))


def dequeue(db: Backend, ids: Sequence[int], token: int, until: datetime, *, count_start: bool) -> None:
    """Pass enqueued deliveries to the remote worker that has got their message."""
    rows = db.deliveries.filter(id__in=ids)
    rows.update(token=token, sends=0, due_at=until, crashes=F("crashes") + int(count_start))


def release(db: Backend, ids: Sequence[int], *, due_at: datetime | None = None, **changes: Any) -> None:
    """Give running deliveries back without using an attempt. By default they keep their first due time."""
    if not ids:
        return
    rows = db.deliveries.filter(id__in=ids)
    untried = When(failures=0, retrying_since=None, then=Value(Status.PENDING))
    rows.filter(discard_requested=False).update(
        status=Case(untried, default=Value(Status.RETRYING)),
        token=None,
        sends=0,
        due_at=due_at or F("first_due_at"),
        **changes,
    )
    discard(db, list(rows.filter(discard_requested=True).values_list("id", flat=True)))


def release_blameless(db: Backend, ids: Sequence[int], **changes: Any) -> None:
    """Release deliveries that did not crash, taking back the crash that was counted in advance."""
    release(db, ids, crashes=Case(When(crashes__gt=0, then=F("crashes") - 1), default=0), **changes)


def release_routed(db: Backend, plans: Mapping[int, NewDelivery]) -> None:
    """Release deliveries whose `when` and key functions have worked this time. They now wait their turn."""
    db.update_each({id: key_fields(plan) for id, plan in plans.items()})
    release(db, list(plans), unrouted=False, crashes=0)


def rescue_expired(db: Backend, ids: Sequence[int], now: datetime, *, remote: bool = False) -> None:
    """Lock and release those of these deliveries whose lease has expired."""
    with db.writing():
        expired = db.deliveries.filter(id__in=ids, status=Status.RUNNING, due_at__lte=now)
        release(db, lock(expired.filter(sends__gt=0)))
        # The others had a worker, and any of them may have killed it. So each runs alone next time: in the
        # isolated worker, or on a remote runner in a call of its own.
        alone: dict[str, Any] = {"max_batch": 1} if remote else {"suspect": True}
        release(db, interrupted := lock(expired), **alone)
    if interrupted:
        # No attempt is recorded, so only this line explains why a handler may have run twice.
        shown = ", ".join(map(str, sorted(interrupted)[:_MOST_LOGGED_IDS]))
        more = len(interrupted) - _MOST_LOGGED_IDS
        message = "These deliveries' leases have expired, as after a crash, so they may run twice: %s%s"
        logger.warning(message, shown, f" and {more:,} more" if more > 0 else "")


def record_crash(
    db: Backend, delivery: ClaimedDelivery, failure: Failure, now: datetime, seconds: float
) -> None:
    """Use an attempt of a suspect that ran alone and took its process down. Its crashes stay counted."""
    release(db, [delivery.id], attempts=delivery.attempts + 1, **cause_fields(failure, now))
    keep_attempts(db, [NewAttempt(delivery.id, delivery.attempts + 1, failure, seconds)], now)
