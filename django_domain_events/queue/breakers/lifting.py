"""Closes breakers and ends holds without waiting for a probe or a time."""

from django_domain_events.backends.base import Backend
from django_domain_events.queue.breakers.changes import BreakerChange
from django_domain_events.queue.breakers.state import close_breaker, describe_breaker, seconds_held
from django_domain_events.queue.usage import Usage


def lift_holds(db: Backend, subscriber: str, usage: Usage) -> bool:
    """For `resume`: close the breaker and end a `BackOff`. Returns whether there was either.

    The caller holds the subscriber's lock, saves `usage`, and adds a partition's wake-ups.
    """
    if was_held := seconds_held(usage.state, usage.now) > 0:
        usage.set_usage(held_until=None)
    return close_early(db, subscriber, usage, "resume") or was_held


def close_early(db: Backend, subscriber: str, usage: Usage, reason: str) -> bool:
    """Returns whether it was open. The log and the signal's receivers are told after the commit."""
    if (details := describe_breaker(usage.state, usage.now)) is None:
        return False
    close_breaker(usage)
    change = BreakerChange.of(subscriber, usage.state, details, reason)
    db.connection.on_commit(change.log)
    db.connection.on_commit(change.send)
    return True
