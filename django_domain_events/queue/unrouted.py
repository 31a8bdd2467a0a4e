"""Deliveries that are stored as failed, because their `when` or key function raised."""

from datetime import datetime
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.failures import Failure, describe_error
from django_domain_events.queue import transitions


class Unrouted(NamedTuple):
    id: int
    subscriber: str
    error: Exception
    failure: Failure


def record_unrouted(db: Backend, event_id: int, subscriber: str, error: Exception, now: datetime) -> Unrouted:
    """Store the error on its delivery, and return what is needed to report it after the commit."""
    failure = describe_error(error)
    id = transitions.record_unrouted(db, event_id, subscriber, failure, now)
    return Unrouted(id, subscriber, error, failure)
