"""The drain of one group, and how soon its `then` event is handled."""

import time

from django.db import connection, transaction

from bench.trials import expect
from bench.trials.workers import Workers
from bench.work import handler_starts


def run(spec, adapter):
    # The `then` event is the last job.
    members = spec.jobs - 1 if spec.then else spec.jobs
    began = time.perf_counter()
    with transaction.atomic():
        adapter.publish_many(range(members), then=members if spec.then else None)
    figures = {"publishing": time.perf_counter() - began}
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE")
    with Workers(adapter) as workers:
        workers.wait_for_starts(spec.jobs)
        workers.wait_for_acknowledgements(spec.jobs)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    expect("Events published", adapter.published(), spec.jobs)
    starts = handler_starts.started[:members]
    acknowledged = adapter.succeeded(subscriber="bench.s0")[1].timestamp()
    figures["rate"] = members / (acknowledged - min(starts))
    if spec.then:
        figures["then_wait"] = (handler_starts.started[members] - max(starts)) * 1000
        expect("`then` came after every member", figures["then_wait"] > 0, True)
    return figures
