"""The manager's peak memory while it expands one event, and delivers it to every target."""

from bench.trials import expect
from bench.trials.latency import publish
from bench.trials.workers import Workers
from bench.work import handler_starts


def run(spec, adapter):
    publish(adapter, 0)
    with Workers(adapter) as workers:
        workers.wait_for_starts(spec.targets)
        # The expansion is a delivery too.
        workers.wait_for_acknowledgements(spec.targets + 1)
        mebibytes = workers.mebibytes(peak=True)
    expect("Handlers that ran more than once", handler_starts.repeats(), 0)
    seconds = adapter.succeeded()[1].timestamp() - min(handler_starts.started[: spec.targets])
    return {"mebibytes": mebibytes, "seconds": seconds}
