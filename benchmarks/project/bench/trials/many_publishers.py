"""Many processes publish as fast as they can, one event to a transaction, beside the contender's worker."""

import mmap
import multiprocessing
import time

from django.db import connection

from bench.trials import expect
from bench.trials.latency import percentiles, publish
from bench.trials.publishers import PUBLISHERS
from bench.trials.workers import Workers
from bench.work import handler_starts


def run(spec, adapter):
    """`spec.jobs` is only the most that there is room for. Job 0 proves that the worker is up."""
    began, committed, ended = (memoryview(mmap.mmap(-1, spec.jobs * 8)).cast("d") for _ in range(3))
    processes = multiprocessing.get_context("fork")
    start = processes.Barrier(PUBLISHERS)

    def keep_publishing(first):
        connection.ensure_connection()
        if hasattr(adapter, "connect"):
            adapter.connect()
        start.wait()
        number, deadline = first, time.time() + spec.seconds
        while (now := time.time()) < deadline:
            began[number], committed[number], ended[number] = now, publish(adapter, number), time.time()
            number += PUBLISHERS

    has_worker = bool(adapter.workers())
    with Workers(adapter) as workers:
        publish(adapter, 0)
        if has_worker:
            workers.wait_for_starts(1)
        # Or the children would share it.
        connection.close()
        publishers = [
            processes.Process(target=keep_publishing, args=[1 + index], daemon=True)
            for index in range(PUBLISHERS)
        ]
        for process in publishers:
            process.start()
        for process in publishers:
            process.join()
        expect("Publishers that failed", sum(process.exitcode != 0 for process in publishers), 0)
        numbers = [number for number in range(spec.jobs) if ended[number]]
        if has_worker:
            workers.wait_for_acknowledgements(1 + len(numbers))

    transactions = percentiles(ended[n] - began[n] for n in numbers)
    figures = {"rate": len(numbers) / (max(ended) - min(filter(None, began)))}
    figures |= {f"transaction_{name}": value for name, value in transactions.items()}
    if not has_worker:
        expect("Rows stored", adapter.stored(), 1 + len(numbers))
        return figures
    expect("Handlers that ran", handler_starts.count(), 1 + len(numbers))
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    return figures | percentiles(handler_starts.started[n] - committed[n] for n in numbers)
