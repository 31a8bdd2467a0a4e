"""Ways to break the package on purpose, to show that the run's checks can fail."""

from concurrent.futures import ThreadPoolExecutor
from itertools import islice


def token():
    """An atomic handler acknowledges its delivery even though another worker has taken it over."""
    from django_domain_events.backends.base import Backend

    checked = Backend.succeed_in_transaction
    Backend.succeed_in_transaction = lambda *arguments: checked(*arguments) or True


def transaction():
    """Events are written on a connection of their own. Not for SQLite, which has one writer."""
    from django_domain_events.backends import database

    db, elsewhere = database(), ThreadPoolExecutor(1)
    insert = db.insert

    def insert_and_close(events, options):
        try:
            return insert(events, **options)
        finally:
            db.connection.close()

    db.insert = lambda events, **options: elsewhere.submit(insert_and_close, events, options).result()


def limits():
    """Claims ignore keys, slots, rates, breakers and the pauses of partitions."""
    from django_domain_events.queue import policy
    from django_domain_events.queue.gates.base import Gate

    for name in ("Concurrency", "Rate", "Ordering", "Dedupe", "Breaker"):
        gate = getattr(policy, f"{name}Gate")
        gate.capacity, gate.admit = Gate.capacity, Gate.admit
    policy._partition_gates = lambda *arguments: [Gate()]


def tenants():
    """A worker activates the tenant of its first call for all later ones."""
    from django_domain_events.handling.attempt import Attempt

    own, first = Attempt.tenant.fget, {}
    Attempt.tenant = property(lambda attempt: first.setdefault("tenant", own(attempt)))


def targets():
    """An expansion writes only its first page."""
    from django_domain_events.handling.expansion.spool import Spool

    pages = Spool.pages
    Spool.pages = lambda spool: islice(pages(spool), 1)


WAYS = {way.__name__: way for way in (token, transaction, limits, tenants, targets)}
