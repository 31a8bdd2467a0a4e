"""A backlog whose partner is down for a while: the calls that it refuses, and the deliveries that fail."""

from bench import partner
from bench.trials import expect
from bench.trials.workers import Workers
from bench.work import handler_starts

# After the outage, a breaker may stay open for as long again, and then a retry may still have to wait.
_STALL_FACTOR, _LEAST_STALL_SECONDS = 4, 60


def run(spec, adapter):
    with Workers(adapter, stall_seconds=max(spec.seconds * _STALL_FACTOR, _LEAST_STALL_SECONDS)) as workers:
        workers.wait(lambda: adapter.succeeded()[0] + adapter.failed(), spec.jobs, "finished")
    succeeded, last = adapter.succeeded()
    expect("Calls that the partner accepted", handler_starts.count(), succeeded)
    expect("Calls that it accepted more than once", handler_starts.repeats(), 0)
    return {
        "calls": partner.refused_calls(spec),
        "failed": adapter.failed(),
        "recovery": last.timestamp() - partner.recovered_at(spec),
    }
