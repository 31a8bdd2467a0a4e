"""Deliveries a second, from the first handler's start to the last acknowledgement."""

from collections import Counter
from contextlib import contextmanager, nullcontext
from pathlib import Path

from django.db import connection, connections, transaction
from django.db.models import Count

from bench.models import Note
from bench.trials import counting, expect
from bench.trials.workers import Workers
from bench.work import handler_starts

_GROUP = 10_000


def run(spec, adapter):
    if not spec.backlog:
        enqueue(adapter, spec.jobs)
    if spec.counts_statements:
        counting.begin()
        counting.reset()
    recorded = adapter.failed_attempts if spec.handler == "fail" else adapter.succeeded
    with open_transaction() if spec.open_transaction else nullcontext(), Workers(adapter) as workers:
        workers.wait_for_starts(spec.jobs)
        mebibytes = workers.mebibytes(peak=True)
        jobs = spec.jobs
        if spec.backlog > spec.jobs:
            # Only the front of a backlog is drained, so that it stays as large as the row says.
            workers.stop()
            jobs = handler_starts.count()
        workers.wait(lambda: recorded()[0], jobs, "recorded")
        count, acknowledged = recorded()
    expect("Jobs recorded", count, jobs)
    _check(spec, adapter, jobs)
    starts = [moment for moment in handler_starts.started if moment]
    # If a contender does not record when it acknowledged, the drain ends at its last handler's start. That
    # leaves out the last handler's run, in the contender's favour.
    seconds = max(*starts, acknowledged.timestamp() if acknowledged else 0) - min(starts)
    figures = {"rate": jobs / seconds, "mebibytes": mebibytes, "jobs": jobs, "seconds": seconds}
    if spec.counts_statements:
        figures["statements_each"] = counting.statements() / jobs
    if spec.handler == "slow":
        calls = Counter(Path(spec.directory, "processes").read_text().split())
        figures |= {
            "processes": len(calls),
            "most_calls": max(calls.values()),
            "starts": max(starts) - min(starts),
        }
    return figures


def enqueue(adapter, jobs):
    for first in range(0, jobs, _GROUP):
        with transaction.atomic():
            adapter.publish_many(range(first, min(first + _GROUP, jobs)))
    if connection.vendor == "postgresql":
        # As autovacuum would have by now, had the jobs not come all at once.
        with connection.cursor() as cursor:
            cursor.execute("ANALYZE")


def _check(spec, adapter, jobs):
    expect("Handlers that ran", handler_starts.count(), jobs)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    if spec.others:
        expect("Other tenants' deliveries that still wait", adapter.others_waiting(), spec.others)
    if spec.handler == "insert":
        notes = Note.objects.aggregate(all=Count("*"), distinct=Count("number", distinct=True))
        expect("Rows inserted", notes, {"all": jobs, "distinct": jobs})
    if spec.handler == "fail":
        expect("Deliveries that wait for a retry", adapter.retrying_after_one_failure(), jobs)
    if "ordered_by" in spec.options:
        started, keys = handler_starts.started, spec.keys
        expect("Starts out of order", sum(started[n - keys] > started[n] for n in range(keys, jobs)), 0)


@contextmanager
def open_transaction():
    """Holds a snapshot, so that PostgreSQL can remove no dead row meanwhile."""
    other = connections.create_connection("default")
    with other.cursor() as cursor:
        cursor.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        cursor.execute("SELECT txid_current()")
        opened = cursor.fetchone()
        yield
        cursor.execute("SELECT txid_current()")
        expect("The open transaction", cursor.fetchone(), opened)
    other.close()
