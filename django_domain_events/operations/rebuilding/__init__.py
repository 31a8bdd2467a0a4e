"""Refills a read model: holds its subscriber, has it emptied, and queues every kept event again."""

from collections.abc import Callable

from django_domain_events.backends import database
from django_domain_events.operations.selection import SubscriberOrName, subscriber_in_code


def rebuild(
    subscriber: SubscriberOrName,
    reset: Callable[[], object] | None = None,
    force: bool = False,
    *,
    using: str | None = None,
) -> int:
    """Pause a subscriber, wait for its running calls, call `reset()`, and give it every kept event again.

    Each key's events come in order, and before any live one. Returns their number once they are queued.
    If this is interrupted, the subscriber stays paused until it is run again.

    Raises DomainEventsError, before `reset()`, if retention may have removed history and `force` is not set,
    under a tenant, in a transaction, and while another rebuild of the subscriber is running.
    """
    # Every project imports `operations`, and few rebuild.
    from django_domain_events.operations.rebuilding.steps import Rebuild

    db = database(using)
    return Rebuild(db, subscriber_in_code(db, subscriber), reset, force).run().changed
