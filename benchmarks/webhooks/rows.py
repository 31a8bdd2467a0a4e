"""What is measured, and the targets. A row's first contender is the one that its table compares with."""

from benchmarks.contenders import Contender
from benchmarks.definitions import FLAT_MEMORY, MEMORY, MICROSECONDS, MULTIPLE, P50, Figure, Row, Target

_SLOWEST = Figure("slowest", "slowest, ms", lower_is_better=True)
_HUNG = Figure("hung", "requests that hung")
_REQUESTS = Figure("rate", "requests a second")
_CONNECTIONS = Figure("connections", "connections opened", lower_is_better=True)
_SECONDS = Figure("seconds", "seconds from the first target to the last", lower_is_better=True)
_TIMES_PLAIN = Figure("multiple", "times a view that only publishes", lower_is_better=True)
_PLAIN = Figure("plain", "µs for that view", lower_is_better=True)

_WEBHOOKS = {"adapter": "webhooks"}


def rows_at(scale):
    """The rows by name, with their sizes multiplied by `scale`."""

    def size(full):
        return max(round(full * scale), 2)

    return {row.name: row for row in [_healthy(size), _requests(size), *_targets(size), _inbound()]}


def _case(label, **spec):
    return Contender(label, spec=spec)


def _healthy(size):
    count = size(100)
    cases = [
        _case("they have a backlog", endpoints=count),
        _case("they get its events too", endpoints=count, shared_events=True),
    ]
    return Row(
        "healthy",
        f"A healthy endpoint beside {count} that hang and {count} that refuse",
        "healthy",
        [_case("alone", jobs=11), *cases],
        [P50, _SLOWEST, _HUNG],
        [Target(_SLOWEST, 1000, of=one.label) for one in cases],
        # The first only waits for the manager to start.
        {**_WEBHOOKS, "jobs": 1 + max(size(40), 10)},
    )


def _requests(size):
    endpoints = 100
    bare = _case("bare aiohttp", trial="bare_requests")
    cases = [
        _case("each event to all", shared_events=True),
        _case("each event to one", jobs=endpoints * size(20)),
    ]
    return Row(
        "requests",
        f"Signed requests to {endpoints} endpoints",
        "requests",
        [bare, *cases],
        [_REQUESTS, _CONNECTIONS],
        [Target(_REQUESTS, 0.5, bare.label, of=one.label) for one in cases],
        {**_WEBHOOKS, "endpoints": endpoints, "jobs": endpoints * size(100)},
    )


def _targets(size):
    count = size(100_000)
    one, many = _case("1 target", targets=1, jobs=1), _case(f"{count:,} targets", targets=count, jobs=count)
    cost = Target(MULTIPLE, 1, one.label, of=many.label, expects_a_tie=True)
    yield Row(
        "targets-publish", "Publish to targets", "publish", [one, many], [MULTIPLE, MICROSECONDS], [cost]
    )
    memory = Target(MEMORY, FLAT_MEMORY, one.label, of=many.label)
    yield Row("targets-memory", "Deliver to targets", "targets", [one, many], [MEMORY, _SECONDS], [memory])


def _inbound():
    # Tuned keeps the connection. Opening one for each request would hide the difference between the views.
    view = Contender("Stripe", tuned=True)
    return Row(
        "inbound",
        "An inbound request",
        "inbound",
        [view],
        [_TIMES_PLAIN, MICROSECONDS, _PLAIN],
        [Target(_TIMES_PLAIN, 1.5, of=view.label)],
        {**_WEBHOOKS, "seconds": 2},
    )
