"""What is measured, and the targets. A row's first contender is the one that its table compares with."""

from benchmarks.contenders import Contender
from benchmarks.definitions import (
    FLAT_MEMORY,
    MEMORY,
    MICROSECONDS,
    MULTIPLE,
    P50,
    P99,
    RATE,
    THREE,
    Figure,
    Row,
    Target,
)
from benchmarks.plain_rows import backlog, plain_rows

#: The last commit without tenants.
BEFORE_TENANTS = "2c79690"

_PUBLISHES = Figure("rate", "publishes a second")
_ROW_WAITS = Figure("row_waits", "waits for a row", lower_is_better=True)
_OTHER_WAITS = Figure("other_waits", "waits for other locks", lower_is_better=True)
_CALLS = Figure("calls", "calls refused", lower_is_better=True)
_FAILED = Figure("failed", "deliveries failed", lower_is_better=True)
_RECOVERY = Figure("recovery", "seconds from its end to the last success", lower_is_better=True)


def rows_at(scale, earlier):
    """The rows by name, with their sizes multiplied by `scale`. `earlier` is the package before tenants."""

    def size(full):
        return max(round(full * scale), 1)

    plain = plain_rows("With no tenants", Contender(BEFORE_TENANTS, earlier), size)
    rows = [_quiet(size), _drain(size), _publish(), _publishers(), _held(size), *plain]
    return {row.name: row for row in [*rows, _outage(size, scale)]}


def _case(label, **spec):
    return Contender(label, spec=spec)


def _quiet(size):
    idle, count = _case("idle", tenants=1), size(1_000_000)
    behind = _case(f"behind {count:,}", tenants=1, others=count, others_are="busy")
    slow = _case("beside slow calls", tenants=1, others=1000, others_are="slow")
    return Row(
        "quiet",
        "A quiet tenant's event",
        "latency",
        [idle, _case("idle, with no tenant"), behind, slow],
        [P50, P99],
        [
            *(Target(figure, 3, idle.label, of=behind.label) for figure in (P50, P99)),
            Target(P99, 1000, of=slow.label),
        ],
        # The first ten only warm up.
        {"jobs": 10 + max(size(100), 20)},
    )


def _drain(size):
    plain = _case("no tenants")
    cases = [_case(f"{size(count):,} tenants", tenants=size(count)) for count in (1000, 100_000)]
    bounds = [(RATE, 0.5), (MEMORY, FLAT_MEMORY)]
    targets = [Target(figure, bound, plain.label, of=one.label) for one in cases for figure, bound in bounds]
    spec = backlog(size(100_000))
    return Row("drain", "Drain over many tenants", "drain", [plain, *cases], [RATE, MEMORY], targets, spec)


def _publish():
    plain, own = _case("no tenant"), _case("a tenant", tenants=100)
    targets = [Target(MULTIPLE, 1.25, plain.label, of=own.label)]
    return Row("publish", "Publish", "publish", [plain, own], [MULTIPLE, MICROSECONDS], targets, THREE)


def _publishers():
    own = _case("one tenant", tenants=1)
    return Row(
        "publishers",
        "16 publishers",
        "publishers",
        [_case("no tenant"), own, _case("control: one shared row", shares_a_row=True)],
        [_PUBLISHES, _ROW_WAITS, _OTHER_WAITS],
        [Target(_ROW_WAITS, 0, of=own.label)],
        {"seconds": 2, "jobs": 1, "handler": "beside others"},
    )


def _held(size):
    count, breaker = size(100_000), {"failures": 1, "cooldown": "1 day", "max_cooldown": "1 day"}
    alone, with_breaker = _case("none held"), _case("none held, with breakers", partition_breaker=breaker)
    paused = _case(f"{count:,} paused", others=count, others_are="paused")
    not_due = _case(f"{count:,} not yet due", others=count, others_are="not due")
    opened = _case(f"{count:,} open", others=count, others_are="open", partition_breaker=breaker)
    pairs = [(paused, alone), (not_due, alone), (opened, with_breaker)]
    return Row(
        "held",
        "Drain beside held partitions",
        "drain",
        [alone, paused, not_due, with_breaker, opened],
        [RATE],
        [Target(RATE, 0.8, base.label, of=one.label) for one, base in pairs],
        {"tenants": 100, **backlog(size(30_000))},
    )


def _outage(size, scale):
    jobs, seconds = size(10_000), 60 * scale
    cases = [_case("from the start"), _case("from the middle", outage_at=jobs // 2)]
    bounds = [(_CALLS, 99), (_FAILED, 0)]
    return Row(
        "outage",
        f"{jobs:,} deliveries through an outage of {seconds:g} s",
        "outage",
        cases,
        [_CALLS, _FAILED, _RECOVERY],
        [Target(figure, bound, of=one.label) for one in cases for figure, bound in bounds],
        # At full size, that is the default cooldown.
        {"handler": "partner", "seconds": seconds, "breaker": {"cooldown": seconds / 2}, **backlog(jobs)},
    )
