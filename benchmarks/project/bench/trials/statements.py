"""How many statements a publish takes, and a manager for a drain and for its chores."""

from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from bench.trials import counting
from bench.trials.workers import Workers, run_manager_once

_PUBLISHES = 100


def run(spec, adapter):
    with transaction.atomic():
        # The first publish on a connection may ask the server about itself.
        adapter.publish(0)
        with CaptureQueriesContext(connection) as publishing:
            for number in range(_PUBLISHES):
                adapter.publish(number)
        transaction.set_rollback(True)
    counting.begin()
    with Workers(adapter) as workers:
        workers.wait_for_starts(spec.jobs)
        workers.wait_for_acknowledgements(spec.jobs)
        draining = counting.statements()
    counting.reset()
    # With no work left, it does each chore once. Its polls depend on timing, so repeats are not counted.
    run_manager_once()
    chores = counting.different_statements()
    return {"publish": len(publishing) / _PUBLISHES, "drain": draining, "chores": chores}
