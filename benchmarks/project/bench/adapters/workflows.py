"""This package with two subscribers: the measured one, and another for live events and for `then`."""

from django.db.models import Count, Max

import django_domain_events as events
from bench.work import handle, payload, spec
from django_domain_events import operations
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import ManagerRecord


class Happened(events.DomainEvent, name="bench.happened"):
    number: int
    key: int
    text: str


class Other(events.DomainEvent, name="bench.other"):
    number: int


@events.subscribe(Happened, name="bench.s0", **spec.options)
def _measured(event):
    handle(event.number)


@events.subscribe(Other, name="bench.other")
def _other(event):
    handle(event.number)


def publish(number):
    events.publish(Happened(**payload(number)))


def publish_other(number):
    events.publish(Other(number=number))


def publish_many(numbers, then=None):
    """`then` is the number of the other subscriber's job that follows them."""
    group = [Happened(**payload(number)) for number in numbers]
    events.publish_group(group, pace=False, then=None if then is None else Other(number=then))


def set_schedule(cron):
    operations.set_schedule("bench", cron, Happened(**payload(0)))


def workers():
    return [["django", "run_event_manager"]]


def managers():
    return ManagerRecord.objects.count()


def published():
    return Event.objects.count()


def succeeded(**only):
    found = Delivery.objects.filter(status="succeeded", **only)
    found = found.aggregate(count=Count("*"), last=Max("finished_at"))
    return found["count"], found["last"]
