"""How long a running manager takes to publish the ticks of many schedules that name the same minute."""

import math
import time

from django.db import connection

from bench.trials import TrialFailed, expect, filling
from bench.trials.workers import Workers
from bench.work import handler_starts

# For storing the schedules.
_LEAD_SECONDS = 10


def run(spec, adapter):
    with Workers(adapter) as workers:
        workers.wait(adapter.managers, 1, "started")
        tick = math.ceil((time.time() + _LEAD_SECONDS) / 60) * 60
        moment = time.gmtime(tick)
        filling.add_schedules(spec, adapter, spec.jobs, f"{moment.tm_min} {moment.tm_hour} * * *")
        with connection.cursor() as cursor:
            cursor.execute("VACUUM ANALYZE")
        if time.time() > tick:
            raise TrialFailed("The schedules were not stored before their tick. Run this on a quiet machine.")
        expect("Events before the tick", adapter.published(), 0)
        time.sleep(max(tick - time.time(), 0))
        # An event's own time is from before its commit, so this waits until another session sees them all.
        workers.wait(adapter.published, spec.jobs, "published")
        published = time.time() - tick
        workers.wait_for_starts(spec.jobs)
        workers.wait_for_acknowledgements(spec.jobs)
    expect("Events published", adapter.published(), spec.jobs)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    return {"published": published, "handled": max(handler_starts.started) - tick}
