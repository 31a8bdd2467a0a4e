"""A subscriber gets its history, while live events go to it and to another subscriber in turn."""

import time

from django.db import transaction

from bench.trials import TrialFailed, expect
from bench.trials.workers import Workers
from bench.work import handler_starts


def run(spec, adapter):
    # Live jobs are numbered after the history's. The first only shows that the manager is up.
    first, committed, reached = spec.history, [], 0

    def publish_live():
        with transaction.atomic():
            publish = adapter.publish if len(committed) % 2 else adapter.publish_other
            publish(first + len(committed))
            committed.append(time.time())

    def progress():
        nonlocal reached
        if first + len(committed) == spec.jobs:
            raise TrialFailed(f"The live events ran out with {reached} of {spec.history} jobs started.")
        publish_live()
        reached = handler_starts.first_unstarted(reached)
        return reached

    publish_live()
    with Workers(adapter) as workers:
        workers.wait(lambda: handler_starts.runs[first], 1, "started")
        # So that both subscribers have one, however short the history is.
        publish_live()
        workers.wait(progress, spec.history, "started")
        jobs = first + len(committed)
        workers.wait_for_starts(jobs)
        workers.wait_for_acknowledgements(jobs)
        mebibytes = workers.mebibytes(peak=True)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    replayed, acknowledged = adapter.succeeded(replayed=True)
    expect("Deliveries of history", replayed, spec.history)
    started = handler_starts.started
    seconds = acknowledged.timestamp() - min(started[:jobs])
    waits = [(started[first + number] - at) * 1000 for number, at in enumerate(committed)]
    return {
        "mebibytes": mebibytes,
        "rate": spec.history / seconds,
        "own_slowest": max(waits[1::2]),
        "other_slowest": max(waits[2::2]),
        "live_events": len(waits) - 1,
    }
