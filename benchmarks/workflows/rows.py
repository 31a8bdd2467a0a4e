"""What is measured, and the targets. A row's first contender is the one that its table compares with."""

from benchmarks.contenders import Contender
from benchmarks.definitions import FLAT_MEMORY, MEMORY, RATE, STATEMENTS, Figure, Row, Target
from benchmarks.plain_rows import plain_rows

#: A commit from just before backfills, `then` and stored schedules.
BEFORE_WORKFLOWS = "13b73e8"

_OTHER_LIVE = Figure("other_slowest", "another subscriber's slowest event, ms", lower_is_better=True)
_OWN_LIVE = Figure("own_slowest", "its own slowest live event, ms", lower_is_better=True)
_THEN_WAIT = Figure("then_wait", "ms from the last delivery to `then`", lower_is_better=True)
_PUBLISHING = Figure("publishing", "seconds to publish", lower_is_better=True)
_PAGES = Figure("pages", "database pages read a second", lower_is_better=True)
_PUBLISHED = Figure("published", "seconds until all are published", lower_is_better=True)
_HANDLED = Figure("handled", "seconds until the last handler starts", lower_is_better=True)

# A backfill has fewer than 20 live events a second, so this many last for over an hour.
_MOST_LIVE_EVENTS = 100_000


def rows_at(scale, earlier):
    """The rows by name, with their sizes multiplied by `scale`. `earlier` is the package before these."""

    def size(full):
        return max(round(full * scale), 1)

    plain = plain_rows("With none of these", Contender(BEFORE_WORKFLOWS, earlier), size)
    return {row.name: row for row in [_backfill(size), _then(size), _idle(size), _ticks(size), *plain]}


def _case(label, **spec):
    return Contender(label, spec={"adapter": "workflows", **spec})


def _backfill(size):
    small, large = (
        _case(f"{count:,} events", history=count, jobs=count + _MOST_LIVE_EVENTS)
        for count in (size(10_000), size(1_000_000))
    )
    return Row(
        "backfill",
        "A backfill",
        "backfill",
        [small, large],
        [MEMORY, RATE, _OTHER_LIVE, _OWN_LIVE],
        [
            Target(MEMORY, FLAT_MEMORY, small.label, of=large.label),
            *(Target(figure, 1000, of=large.label) for figure in (_OTHER_LIVE, _OWN_LIVE)),
        ],
        {"options": {"backfill": "all"}},
    )


def _then(size):
    jobs = size(100_000)
    without, then = _case("without `then`", jobs=jobs), _case("with `then`", jobs=jobs + 1, then=True)
    return Row(
        "then",
        f"A group of {jobs:,}",
        "group",
        [without, then],
        [RATE, _THEN_WAIT, _PUBLISHING],
        [Target(RATE, 0.8, without.label, of=then.label), Target(_THEN_WAIT, 1000, of=then.label)],
    )


def _idle(size):
    few, many = (_case(f"{count:,} schedules", schedules=count) for count in (10, size(100_000)))
    return Row(
        "idle-schedules",
        "Idle schedules",
        "idle",
        [few, many],
        [STATEMENTS, MEMORY, _PAGES],
        [
            Target(STATEMENTS, 1, few.label, of=many.label, expects_a_tie=True),
            Target(MEMORY, FLAT_MEMORY, few.label, of=many.label),
        ],
    )


def _ticks(size):
    jobs = size(10_000)
    cases = [_case("no tenants"), _case("a tenant each", tenants=jobs)]
    return Row(
        "ticks",
        f"{jobs:,} schedules that tick at once",
        "ticks",
        cases,
        [_PUBLISHED, _HANDLED],
        [Target(_PUBLISHED, 10, of=one.label) for one in cases],
        {"jobs": jobs},
    )
