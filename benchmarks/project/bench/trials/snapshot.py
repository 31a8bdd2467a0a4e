"""What one event costs PostgreSQL on a fresh table, and after many deliveries under an open snapshot."""

import time

from bench.trials import counting
from bench.trials.drain import enqueue, open_transaction
from bench.trials.latency import publish
from bench.trials.workers import Workers

_GAP_SECONDS = 0.04
# Nothing recurs on a fresh table that takes longer than this to show.
_FRESH_SECONDS = 5


def run(spec, adapter):
    counting.begin(planning=True)
    with Workers(adapter) as workers:
        publish(adapter, 0)
        workers.wait_for_acknowledgements(1)
        fresh = _milliseconds_per_event(adapter, workers, spec.jobs, min(spec.seconds, _FRESH_SECONDS))
        with open_transaction():
            earlier = adapter.stored()
            enqueue(adapter, spec.jobs)
            workers.wait_for_starts(spec.jobs)
            workers.wait_for_acknowledgements(earlier + spec.jobs)
            after = _milliseconds_per_event(adapter, workers, spec.jobs, spec.seconds)
    return {"fresh": fresh, "after": after, "times_fresh": after / fresh}


def _milliseconds_per_event(adapter, workers, jobs, seconds):
    """The server's time for all that the manager does during a stretch of single events, chores included."""
    earlier, events = adapter.stored(), int(seconds / _GAP_SECONDS)
    counting.reset()
    for number in range(events):
        publish(adapter, number % jobs)
        time.sleep(_GAP_SECONDS)
    workers.wait_for_acknowledgements(earlier + events)
    return counting.milliseconds() / events
