"""Tells the log and the signals' receivers about attempts. Nothing here can change an outcome."""

import logging
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

from django.dispatch import Signal

from django_domain_events import clocks
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.durations import describe
from django_domain_events.failures import Failure, describe_error
from django_domain_events.handling import log_fields
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.context import DeliveryContext
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.handling.timer import Timer
from django_domain_events.receivers import send_safely
from django_domain_events.signals import delivery_failed, delivery_finished, delivery_started
from django_domain_events.text import as_label, one_line

logger = logging.getLogger("django_domain_events")

_REPEAT_AFTER_SECONDS = 60
_last_logged: dict[str, float] = {}


def escape_traceback(record: logging.LogRecord) -> bool:
    """A filter for the app's logger, since an error's text may hold control codes.

    Formatters print `exc_text` in place of the raw exception, which stays on the record for error trackers.
    """
    if record.exc_info and (error := record.exc_info[1]) is not None:
        record.exc_text = (getattr(record, "_traceback", "") or describe_error(error).traceback).rstrip("\n")
    return True


def send_started(attempt: Attempt) -> None:
    if delivery_started.receivers:
        for delivery in attempt.deliveries:
            _send(delivery_started, attempt.subscriber, attempt.context(delivery))


def send_finished(attempt: Attempt, started: Sequence[ClaimedDelivery], results: Sequence[Result]) -> None:
    if delivery_finished.receivers:
        ids = {delivery.id for delivery in started}
        for result in results:
            if result.delivery.id in ids:
                context = attempt.context(result.delivery)
                _send(
                    delivery_finished, attempt.subscriber, context, outcome=result.outcome, error=result.error
                )


def send_failed(subscriber: Subscriber, result: Result, now: Callable[[], datetime]) -> None:
    """Call this once the failure is stored. `now` gives the database's time."""
    context = DeliveryContext(subscriber.name, result.delivery, Timer(subscriber.timeout), now)
    _send(delivery_failed, subscriber, context, outcome=result.outcome, error=result.error)


def log_results(subscriber: Subscriber, results: Sequence[Result]) -> None:
    has_logged_split = False
    for result in results:
        if result.failure:
            _log_failure(subscriber, result, result.failure)
        elif result.max_batch and result.error is not None and not has_logged_split:
            has_logged_split = True
            summary = one_line(describe_error(result.error).summary)
            message = "failed in a batch, which is split and run again: %s"
            _log(logging.WARNING, subscriber, result, message, summary, error=result.error)
        elif result.outcome is Outcome.RELEASED and result.reason:
            warn_rarely(result.reason)
        elif result.excuse:
            warn_rarely(result.excuse)


def log_error_after_commit(subscriber: Subscriber, result: Result, error: BaseException) -> None:
    failure = describe_error(error)
    message, summary = "succeeded, but code that ran after its commit raised %s", one_line(failure.summary)
    _log(logging.ERROR, subscriber, result, message, summary, error=error, traceback=failure.traceback)


def log_failure_event(subscriber: Subscriber, result: Result, name: str) -> None:
    _log(logging.WARNING, subscriber, result, "is discarded, and on_failure has published %s", one_line(name))


def warn_rarely(message: str, detail: str = "") -> None:
    """Log a warning, unless the same `message` was logged within the last minute."""
    now = clocks.monotonic()
    if now - _last_logged.get(message, -_REPEAT_AFTER_SECONDS) >= _REPEAT_AFTER_SECONDS:
        if len(_last_logged) > 1000:
            _last_logged.clear()
        _last_logged[message] = now
        logger.warning("%s", one_line(f"{message} {detail}" if detail else message, 600))


def _log_failure(subscriber: Subscriber, result: Result, failure: Failure) -> None:
    final = result.outcome is not Outcome.RETRYING
    # Error trackers take errors only. They should hear of a bug at once, and not of each of its retries.
    level = logging.ERROR if final or not result.delivery.failures else logging.WARNING
    if not logger.isEnabledFor(level):
        return
    what = f"failed on attempt {result.delivery.attempts + 1}" if result.attempted else "failed"
    then = "no more retries" if final else f"next try in {describe(round(result.wait or 0, 1))}"
    if result.outcome is Outcome.DISCARDED:
        then = "discarded by on_failure"
    arguments = (what, then, one_line(failure.summary))
    _log(level, subscriber, result, "%s, %s: %s", *arguments, error=result.error, traceback=failure.traceback)


def _log(
    level: int,
    subscriber: Subscriber,
    result: Result,
    message: str,
    *arguments: str,
    error: BaseException | None = None,
    traceback: str = "",
) -> None:
    delivery = result.delivery
    fields = {
        **log_fields.of_delivery(subscriber.name, delivery),
        # Bounded and escaped, for the manager's console. Most formatters skip names with an underscore.
        "_traceback": traceback,
    }
    of_tenant = "" if delivery.tenant is None else f", tenant {as_label(delivery.tenant)}"
    leading = (subscriber.name, one_line(delivery.name), delivery.id, of_tenant)
    logger.log(level, "%s (%s, delivery %d%s) " + message, *leading, *arguments, exc_info=error, extra=fields)


def _send(signal: Signal, subscriber: Subscriber, context: DeliveryContext, **arguments: Any) -> None:
    send_safely(signal, subscriber.handler, context=context, **arguments)
