"""From a commit to its handler's start, with a worker that has nothing else to do."""

import math
import random
import time

from django.db import transaction

from bench.trials import TrialFailed, expect
from bench.trials.workers import Workers
from bench.work import handler_starts

# Gaps vary between these shares of their mean, so that publishing does not fall into step with a poll.
_GAP_SHARES = (0.625, 1.375)
_SHORT_GAP_SECONDS = 0.04
_WARM_UP = 10
# By then, other tenants' calls have taken every thread that they can get.
_BUSY_AFTER_SECONDS = 0.5


def run(spec, adapter):
    gaps = random.Random(0)
    with Workers(adapter) as workers:
        committed = [publish(adapter, 0)]
        workers.wait_for_starts(1)
        if spec.others:
            time.sleep(_BUSY_AFTER_SECONDS)
        for number in range(1, spec.jobs):
            time.sleep(gaps.uniform(*_GAP_SHARES) * (_SHORT_GAP_SECONDS if number < _WARM_UP else spec.gap))
            committed.append(publish(adapter, number))
        time.sleep(_SHORT_GAP_SECONDS)
        workers.wait_for_starts(spec.jobs)
        if spec.others and not adapter.others_waiting():
            raise TrialFailed("The other tenants' backlog ran out before the last job. Make it larger.")
        workers.wait_for_acknowledgements(spec.jobs)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    waits = [handler_starts.started[n] - committed[n] for n in range(_WARM_UP, spec.jobs)]
    return {**percentiles(waits), "jobs": len(waits)}


def publish(adapter, number):
    """Publish one job. Returns the time just before COMMIT is sent.

    So the cost of waking a worker counts, whether a contender pays it during the commit or after it.
    """
    with transaction.atomic():
        adapter.publish(number)
        return time.time()


def percentiles(seconds):
    """The median and the 99th percentile, in milliseconds."""
    ordered = sorted(seconds)
    return {
        f"p{percent}": ordered[math.ceil(len(ordered) * percent / 100) - 1] * 1000 for percent in (50, 99)
    }
