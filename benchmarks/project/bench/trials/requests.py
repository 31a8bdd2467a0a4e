"""Signed requests a second, from the first one's arrival to the last acknowledgement."""

from django.db import connection, transaction

from bench import receiver
from bench.trials import expect
from bench.trials.workers import Workers
from bench.work import handler_starts
from django_domain_events.contrib.webhooks.models import Endpoint


def run(spec, adapter):
    with receiver.running() as url:
        _enqueue(spec, adapter, url)
        with connection.cursor() as cursor:
            cursor.execute("ANALYZE")
        with Workers(adapter) as workers:
            workers.wait_for_starts(spec.jobs)
            workers.wait_for_acknowledgements(spec.jobs)
    return figures(spec, adapter.succeeded()[1].timestamp())


def figures(spec, ended):
    expect("Requests that arrived", handler_starts.count(), spec.jobs)
    expect("Requests that arrived more than once", handler_starts.repeats(), 0)
    seconds = ended - min(handler_starts.started[: spec.jobs])
    return {"rate": spec.jobs / seconds, "connections": receiver.count("connections")}


@transaction.atomic
def _enqueue(spec, adapter, url):
    if spec.shared_events:
        for index in range(spec.endpoints):
            Endpoint.objects.create(url=f"{url}/{index}", events=["*"])
        for number in range(0, spec.jobs, spec.endpoints):
            adapter.publish(number)
    else:
        for index in range(spec.endpoints):
            Endpoint.objects.create(url=f"{url}/0", events=["*"], tenant=f"tenant-{index}")
        for number in range(spec.jobs):
            adapter.publish(number, tenant=f"tenant-{number % spec.endpoints}")
