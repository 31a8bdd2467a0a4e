"""Reports the deliveries that were stored as failed, because their `when` or key function raised."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.handling import reporting
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.queue.unrouted import Unrouted


def report_unrouted(db: Backend, unrouted: Sequence[Unrouted], *, first_format: bool = False) -> None:
    """Log and announce them, after their commit."""
    for id, name, error, failure in unrouted:
        subscriber = get_registry().subscriber(name)
        assert subscriber is not None
        for delivery in db.load([id], first_format=first_format):
            result = Result(delivery, Outcome.FAILED, False, error=error, failure=failure)
            reporting.log_results(subscriber, [result])
            reporting.send_failed(subscriber, result, db.now)
