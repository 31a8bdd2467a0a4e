"""Steady traffic before, while and after a snapshot is held open, with latency and table size over time."""

import time
from contextlib import nullcontext

from django.db import connection

from bench.trials import expect
from bench.trials.drain import open_transaction
from bench.trials.latency import percentiles, publish
from bench.trials.workers import Workers
from bench.work import handler_starts
from django_domain_events.models import Delivery, Event

# How many samples each phase has. All samples are equally long.
_PHASES = {"before": 8, "held": 120, "after": 12}
_SIZES = "SELECT pg_total_relation_size(%s), pg_total_relation_size(%s)"


def run(spec, adapter):
    """Publishes an event every `spec.gap` seconds, and holds the snapshot for `spec.seconds`."""
    sample_seconds = spec.seconds / _PHASES["held"]
    samples = []
    with Workers(adapter) as workers:
        committed = [publish(adapter, 0)]
        workers.wait_for_starts(2)
        for phase, count in _PHASES.items():
            with open_transaction() if phase == "held" else nullcontext():
                for _ in range(count):
                    first = len(committed)
                    committed += _publish_steadily(adapter, first, sample_seconds, spec.gap)
                    numbers = range(first, len(committed))
                    samples.append((numbers, {"phase": phase, "at": time.time(), **_mebibytes()}))
        jobs = 2 * len(committed)
        workers.wait_for_starts(jobs)
        workers.wait_for_acknowledgements(jobs)

    plain, ordered = handler_starts.started[0:jobs:2], handler_starts.started[1:jobs:2]
    expect("Handlers that ran", handler_starts.count(), jobs)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    expect("Starts out of order", sum(a > b for a, b in zip(ordered, ordered[spec.keys :], strict=False)), 0)

    def latencies(numbers):
        return {
            name: percentiles(started[n] - committed[n] for n in numbers)
            for name, started in {"plain": plain, "ordered": ordered}.items()
        }

    phases = {}
    for phase in _PHASES:
        own = [n for numbers, sample in samples if sample["phase"] == phase for n in numbers]
        seconds = committed[own[-1]] - committed[own[0]] + spec.gap
        phases[phase] = {"seconds": seconds, "events": len(own), **latencies(own)}
    over_time = [one | {"at": one["at"] - committed[1]} | latencies(numbers) for numbers, one in samples]
    return {"phases": phases, "samples": over_time}


def _publish_steadily(adapter, first, seconds, gap):
    """Returns when each event was committed. After a slow publish, the next catch up if they can."""
    began, committed = time.monotonic(), []
    while time.monotonic() < began + seconds:
        committed.append(publish(adapter, first + len(committed)))
        time.sleep(max(began + len(committed) * gap - time.monotonic(), 0))
    return committed


def _mebibytes():
    with connection.cursor() as cursor:
        cursor.execute(_SIZES, [Delivery._meta.db_table, Event._meta.db_table])
        deliveries, events = cursor.fetchone()
    return {"deliveries": deliveries / 2**20, "events": events / 2**20}
