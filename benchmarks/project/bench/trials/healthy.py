"""From a commit to its request's arrival at a healthy endpoint, beside endpoints that hang or refuse."""

import random
import time
from statistics import median

from bench import receiver
from bench.trials import TrialFailed
from bench.trials.latency import publish
from bench.trials.workers import Workers
from bench.work import OTHERS, handler_starts
from django_domain_events.contrib.webhooks.models import Endpoint

# Twice what an endpoint may get at once.
_BACKLOG = 20
# Uneven, so that publishing does not fall into step with a poll.
_GAP_SECONDS = (0.4, 0.6)


def run(spec, adapter):
    gaps, others = random.Random(0), None if spec.shared_events else "others"
    with receiver.running() as url, receiver.closed_port() as closed:
        Endpoint.objects.create(url=f"{url}/0", events=["*"])
        for troubled in [f"{url}/hang", closed] * spec.endpoints:
            Endpoint.objects.create(url=troubled, events=["*"], tenant=others)
        committed = [publish(adapter, 0)]
        if spec.endpoints and others:
            for _ in range(_BACKLOG):
                adapter.publish(OTHERS, tenant=others)

        with Workers(adapter) as workers:
            workers.wait_for_starts(1)
            for number in range(1, spec.jobs):
                time.sleep(gaps.uniform(*_GAP_SECONDS))
                committed.append(publish(adapter, number))
            workers.wait_for_starts(spec.jobs)
    hung, refused = receiver.count("hung"), Endpoint.objects.filter(url=closed).exclude(failing_since=None)
    if spec.endpoints and not (hung and refused.exists()):
        raise TrialFailed("The endpoints that hang, or those that refuse, were never tried.")
    waits = [(handler_starts.started[n] - committed[n]) * 1000 for n in range(1, spec.jobs)]
    return {"p50": median(waits), "slowest": max(waits), "hung": hung}
