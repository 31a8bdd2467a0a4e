"""This package with its webhooks app. An event's tenant decides which endpoints get it."""

from django.db.models import Count, Max

import django_domain_events as events
from bench.work import payload
from django_domain_events.contrib.webhooks import expose
from django_domain_events.models import Delivery

NAME, INBOUND = "bench.happened", "stripe.invoice.paid"

expose(NAME)


@events.subscribe(INBOUND, name="bench.inbound")
def _never_run(data):
    """So that an inbound event costs a delivery."""


def publish(number, tenant=None):
    events.publish(NAME, payload(number), tenant=tenant)


def workers():
    return [["django", "run_event_manager"]]


def stored():
    return Delivery.objects.count()


def succeeded():
    sent = Delivery.objects.filter(status="succeeded").exclude(target="")
    found = sent.aggregate(count=Count("*"), last=Max("finished_at"))
    return found["count"], found["last"]
