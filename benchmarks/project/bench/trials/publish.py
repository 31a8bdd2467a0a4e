"""What one publish costs inside a transaction, as a multiple of one `Model.objects.create()`."""

from statistics import median
from time import perf_counter

from django.db import transaction

from bench.models import Note
from bench.trials import expect
from bench.work import TEXT, spec

# Over a network, each call takes a round trip.
_CALLS_PER_TRANSACTION = 10 if spec.network_delay else 100


def run(spec, adapter):
    def create(number):
        Note.objects.create(number=number, text=TEXT)

    def publish(number):
        if spec.tuned:
            adapter.publish_many([number])
        else:
            adapter.publish(number)

    # The two take turns, so that the machine's drift hits both. The first turn only warms up.
    turns = [(_time(create), _time(publish))]
    deadline = perf_counter() + spec.seconds
    while perf_counter() < deadline:
        turns.append((_time(create), _time(publish)))
    expect("Jobs stored", adapter.stored(), len(turns) * _CALLS_PER_TRANSACTION * spec.fan_out)
    return {
        "multiple": median(publishing / creating for creating, publishing in turns[1:]),
        "microseconds": median(publishing for _, publishing in turns[1:]) * 1e6,
    }


def _time(call):
    """Seconds for one call. The commit counts, since deferred constraints and hooks are paid for there."""
    started = perf_counter()
    with transaction.atomic():
        for number in range(_CALLS_PER_TRANSACTION):
            call(number)
    return (perf_counter() - started) / _CALLS_PER_TRANSACTION
