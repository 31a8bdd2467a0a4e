"""Notes how long an endpoint has only failed, and says when to disable it."""

from collections.abc import Iterable
from datetime import timedelta
from enum import Enum, auto
from uuid import UUID

from django.db import router
from django.utils import timezone

from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.transport.results import Result

_DISABLE_AFTER = timedelta(days=5)
_NOTE_FAILURE_EVERY = timedelta(hours=1)


class Change(Enum):
    # They are stored in this order, so that a success wins over a failure in the same batch.
    BEGAN_FAILING = auto()
    STILL_FAILING = auto()
    RECOVERED = auto()


def reason_to_disable(endpoint: Endpoint, result: Result) -> str | None:
    if result.status == 410:
        return "It answered 410 Gone."
    if result.succeeded or not (endpoint.failing_since and _has_failed_within(endpoint, _DISABLE_AFTER)):
        return None
    is_over = timezone.now() - endpoint.failing_since >= _DISABLE_AFTER
    return "It has only failed for five days." if is_over else None


def change_after(endpoint: Endpoint, result: Result) -> Change | None:
    """Most results change nothing, and so cost no write."""
    if result.succeeded:
        return Change.RECOVERED if endpoint.failing_since else None
    # A failure before five days without any request says nothing about the endpoint today.
    if not _has_failed_within(endpoint, _DISABLE_AFTER):
        return Change.BEGAN_FAILING
    return None if _has_failed_within(endpoint, _NOTE_FAILURE_EVERY) else Change.STILL_FAILING


def store(changes: Iterable[tuple[UUID, Change | None]]) -> None:
    now, wanted = timezone.now(), list(changes)
    for change in Change:
        if not (ids := {id for id, own in wanted if own is change}):
            continue
        rows = Endpoint.objects.using(router.db_for_write(Endpoint)).filter(id__in=ids)
        match change:
            case Change.BEGAN_FAILING:
                rows.update(failing_since=now, last_failed_at=now)
            case Change.STILL_FAILING:
                # A success may have ended the run since the endpoint was read.
                rows.exclude(failing_since=None).update(last_failed_at=now)
            case Change.RECOVERED:
                rows.update(failing_since=None, last_failed_at=None)


def _has_failed_within(endpoint: Endpoint, period: timedelta) -> bool:
    return endpoint.last_failed_at is not None and timezone.now() - endpoint.last_failed_at < period
