"""What a worker with nothing to do asks of PostgreSQL, and the memory that it holds."""

import time

from bench.trials import counting
from bench.trials.latency import publish
from bench.trials.workers import Workers

_SETTLE_SECONDS = 3


def run(spec, adapter):
    counting.begin()
    with Workers(adapter) as workers:
        _prove_alive(adapter, workers, 0)
        time.sleep(_SETTLE_SECONDS)
        statements, pages = counting.statements(), counting.pages()
        time.sleep(spec.seconds)
        figures = {
            "statements": (counting.statements() - statements) / spec.seconds,
            "pages": (counting.pages() - pages) / spec.seconds,
            "mebibytes": workers.mebibytes(peak=False),
        }
        _prove_alive(adapter, workers, 1)
    return figures


def _prove_alive(adapter, workers, number):
    publish(adapter, number)
    workers.wait_for_starts(number + 1)
    workers.wait_for_acknowledgements(number + 1)
