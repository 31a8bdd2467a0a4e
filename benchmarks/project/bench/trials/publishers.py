"""Many processes publish at once, beside a manager, while this one watches for lock waits."""

import multiprocessing
import time

from django.db import connection, transaction

from bench.models import Note
from bench.trials import expect
from bench.trials.latency import publish
from bench.trials.workers import Workers
from bench.work import OTHERS

PUBLISHERS = 16
# A transaction stays open after its publish, as a request's does. A lock that it took is then hard to miss.
_OPEN_SECONDS, _SAMPLE_SECONDS = 0.005, 0.002
_WAITS = "SELECT pid, waitstart, locktype FROM pg_locks WHERE waitstart IS NOT NULL AND pid = ANY(%s)"
_ROW_LOCKS = ("transactionid", "tuple")


def run(spec, adapter):
    shared = Note.objects.create(number=0, text="")
    processes = multiprocessing.get_context("fork")
    sessions, start = processes.SimpleQueue(), processes.Barrier(PUBLISHERS + 1)

    def keep_publishing():
        connection.ensure_connection()
        sessions.put(connection.connection.info.backend_pid)
        start.wait()
        deadline = time.monotonic() + spec.seconds
        while time.monotonic() < deadline:
            with transaction.atomic():
                adapter.publish(OTHERS)
                if spec.shares_a_row:
                    shared.save()
                time.sleep(_OPEN_SECONDS)

    with Workers(adapter) as workers:
        publish(adapter, 0)
        workers.wait_for_starts(1)
        # Or the children would share it.
        connection.close()
        publishers = [processes.Process(target=keep_publishing, daemon=True) for _ in range(PUBLISHERS)]
        for process in publishers:
            process.start()
        pids, waits = [sessions.get() for _ in publishers], set()
        with connection.cursor() as cursor:
            start.wait()
            while any(process.is_alive() for process in publishers):
                cursor.execute(_WAITS, [pids])
                waits.update(cursor.fetchall())
                time.sleep(_SAMPLE_SECONDS)
        expect("Publishers that failed", sum(process.exitcode != 0 for process in publishers), 0)
        workers.wait_for_acknowledgements(stored := adapter.stored())
    row_waits = sum(kind in _ROW_LOCKS for _, _, kind in waits)
    return {
        "rate": (stored - 1) / spec.seconds,
        "row_waits": row_waits,
        "other_waits": len(waits) - row_waits,
    }
