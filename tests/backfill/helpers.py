from django_domain_events import publish
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.queue.backfill.walker import Walker
from tests.support import internals

DAY = 86_400


def job(n, name="job", key=None, **options):
    return publish(name, {"n": n, "key": key}, **options)


def days_pass(days):
    internals.pass_time(days * DAY)


def follower(*, paced=False):
    """What a manager keeps for the subscriber "view"."""
    return Walker(database(), get_registry().subscriber("view"), lambda page: None, paced=paced)
