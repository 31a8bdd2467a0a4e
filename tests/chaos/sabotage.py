"""Ways to break the package on purpose, to show that the run's checks can fail."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import islice
from uuid import uuid4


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


def groups():
    """No delivery holds a group, and a group that has been closed is opened once more."""
    from django_domain_events.models.group import OpenGroup
    from django_domain_events.queue.groups import checker

    close = checker.close

    def close_and_reopen(db, group, counts):
        copy = OpenGroup.objects.filter(id=group.id).first()
        if (event := close(db, group, counts)) and counts:
            copy.id, copy.uuid = None, uuid4()
            copy.save()
        return event

    OpenGroup.is_held_by, checker.close = lambda group, status: False, close_and_reopen


def failures():
    """An `on_failure` function's event commits even though its delivery has been taken over."""
    from django_domain_events.handling.on_failure import FailureCall

    checked = FailureCall._acknowledge
    FailureCall._acknowledge = lambda *arguments: checked(*arguments) or True


def steps():
    """An atomic step commits even though its delivery has been taken over."""
    from django_domain_events.handling import execution

    checked = execution.acknowledge_handler
    execution.acknowledge_handler = lambda attempt, addresses: (
        checked(attempt, addresses) or attempt.next_step is not None
    )


def forget():
    """What should follow does not: a group's `then`, a failure's event, or the next step."""
    from django_domain_events.handling.attempt import Attempt
    from django_domain_events.handling.on_failure import FailureCall
    from django_domain_events.models.group import OpenGroup
    from django_domain_events.queue.groups import checker

    def delete(db, group, counts):
        OpenGroup.objects.filter(id=group.id).delete()

    checker.close = delete
    FailureCall._publish = lambda call, event: setattr(call, "_published", "chaos.declined")
    Attempt.take_returned = lambda attempt, returned: None


def late():
    """A backfill never looks back for transactions that commit late."""
    from django_domain_events.backends.open_publishers import OpenPublishers

    OpenPublishers.final_id = lambda publishers, newest_id: newest_id


def purge():
    """A purge deletes what is still to be backfilled."""
    from django.db.models import Value

    from django_domain_events.operations import purging

    purging.awaits_backfill = lambda: Value(False)


def history():
    """A backfill treats history as live events, and adds it behind them."""
    from django_domain_events.queue.backfill import pages

    pages._is_history = lambda *arguments: False
    pages._due_at = lambda policy, event, now: now + timedelta(seconds=2)


def ticks():
    """A schedule never catches up, and publishes its latest tick twice."""
    from django_domain_events.declarations.schedules.schedule import Schedule

    due = Schedule.due_ticks
    Schedule.due_ticks = lambda *arguments: due(*arguments)[-1:] * 2


def delays():
    """A subscriber's `delay` is ignored."""
    from django_domain_events.queue import plan

    plan.delay_seconds = lambda *arguments, **options: 0


def repeats():
    """Idempotency keys are ignored, also those of inbound webhooks, and every save counts as a change."""
    from django_domain_events.publishing.publication import Publication
    from django_domain_events.sources.saves import SaveSource

    publish_one = Publication.publish_one
    Publication.publish_one = lambda publication, outgoing, key=None: publish_one(publication, outgoing)
    SaveSource.counts = lambda *arguments: True


_OF_DELIVERIES = (token, transaction, limits, tenants, targets, delays)
_OF_FEATURES = (groups, failures, steps, forget, late, purge, history, ticks, repeats)
WAYS = {way.__name__: way for way in (*_OF_DELIVERIES, *_OF_FEATURES)}
