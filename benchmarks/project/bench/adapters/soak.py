"""This package with a plain and an ordered subscriber of one event. So event N is the jobs 2N and 2N + 1."""

import django_domain_events as events
from bench.work import handle, payload
from django_domain_events.models import Delivery


class Happened(events.DomainEvent, name="bench.happened"):
    number: int
    key: int
    text: str


@events.subscribe(Happened, name="bench.plain")
def _plain(event):
    handle(2 * event.number)


@events.subscribe(Happened, name="bench.ordered", ordered_by="key")
def _ordered(event):
    handle(2 * event.number + 1)


def publish(number):
    events.publish(Happened(**payload(number)))


def workers():
    return [["django", "run_event_manager"]]


def succeeded():
    return Delivery.objects.filter(status="succeeded").count(), None
