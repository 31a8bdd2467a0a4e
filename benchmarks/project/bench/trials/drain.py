"""Deliveries a second, from the first handler's start to the last acknowledgement."""

from contextlib import contextmanager, nullcontext

from django.db import connection, connections, transaction
from django.db.models import Count

from bench.models import Note
from bench.trials import expect
from bench.trials.workers import Workers
from bench.work import KEYS, handler_starts

_GROUP = 10_000


def run(spec, adapter):
    if not spec.backlog:
        _enqueue(adapter, spec.jobs)
    with _open_transaction() if spec.open_transaction else nullcontext(), Workers(adapter) as workers:
        workers.wait_for_starts(spec.jobs)
        mebibytes = workers.mebibytes(peak=True)
        jobs = spec.jobs
        if spec.backlog > spec.jobs:
            # Only the front of a backlog is drained, so that it stays as large as the row says.
            workers.stop()
            jobs = handler_starts.count()
        workers.wait_for_acknowledgements(jobs)
    _check(spec, adapter, jobs)
    starts = [moment for moment in handler_starts.started if moment]
    acknowledged = adapter.succeeded()[1]
    # If a contender does not record when it acknowledged, the drain ends at its last handler's start. That
    # leaves out the last handler's run, in the contender's favour.
    seconds = max(*starts, acknowledged.timestamp() if acknowledged else 0) - min(starts)
    return {"rate": jobs / seconds, "mebibytes": mebibytes, "jobs": jobs, "seconds": seconds}


def _enqueue(adapter, jobs):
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
    if "ordered_by" in spec.options:
        started = handler_starts.started
        expect("Starts out of order", sum(started[n - KEYS] > started[n] for n in range(KEYS, jobs)), 0)


@contextmanager
def _open_transaction():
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
