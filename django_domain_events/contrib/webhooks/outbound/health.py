"""Notes how long an endpoint has only failed, and disables it."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial

from django.utils import timezone

from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.transport.results import Result

_DISABLE_AFTER = timedelta(days=5)
_NOTE_FAILURE_EVERY = timedelta(hours=1)


def reason_to_disable(endpoint: Endpoint, result: Result) -> str | None:
    if result.status == 410:
        return "It answered 410 Gone."
    if result.succeeded or not (endpoint.failing_since and _is_in_a_run_of_failures(endpoint)):
        return None
    is_over = timezone.now() - endpoint.failing_since >= _DISABLE_AFTER
    return "It has only failed for five days." if is_over else None


def change_after(endpoint: Endpoint, result: Result) -> Callable[[], object] | None:
    """The write that this result calls for. Most call for none."""
    now, update = timezone.now(), endpoint._row().update
    if result.succeeded:
        return partial(update, failing_since=None, last_failed_at=None) if endpoint.failing_since else None
    if not _is_in_a_run_of_failures(endpoint):
        return partial(update, failing_since=now, last_failed_at=now)
    if endpoint.last_failed_at and now - endpoint.last_failed_at >= _NOTE_FAILURE_EVERY:
        # Only if no success has ended the run since the endpoint was read.
        return partial(endpoint._row().exclude(failing_since=None).update, last_failed_at=now)
    return None


def _is_in_a_run_of_failures(endpoint: Endpoint) -> bool:
    """A failure before five days without any request says nothing about the endpoint today."""
    return endpoint.last_failed_at is not None and timezone.now() - endpoint.last_failed_at < _DISABLE_AFTER
