"""What is measured, against whom, and the targets."""

from benchmarks import load_rows
from benchmarks.contenders import PEERS, Contender, at_defaults, both_ways, named, tuned
from benchmarks.definitions import (
    BEST_PEER,
    FLAT_MEMORY,
    MEMORY,
    MICROSECONDS,
    MULTIPLE,
    P50,
    P99,
    RATE,
    STATEMENTS,
    STATEMENTS_EACH,
    THREE,
    Figure,
    Row,
    Target,
)

FRESH = Figure("fresh", "server time, fresh table, ms", lower_is_better=True)
TIMES_FRESH = Figure("times_fresh", "times that, under the snapshot", lower_is_better=True)
_PROCESSES = Figure("processes", "processes that ran a call")
_MOST_CALLS = Figure("most_calls", "most calls in one process", lower_is_better=True)
_STARTS = Figure("starts", "seconds from the first start to the last", lower_is_better=True)

_OURS = Contender("ours")
_WITH_BULK = [peer for peer in PEERS if peer.has_bulk]
# awa-pg's bulk call commits by itself, so it cannot stand for a publish inside a transaction.
_SHARING = [peer for peer in _WITH_BULK if peer.name != "awa-pg"]
_UNDER_A_SNAPSHOT = [
    _OURS,
    Contender("ordered_by, 1,000 keys", spec={"options": {"ordered_by": "key"}}),
    Contender("with a tenant", spec={"tenants": 1}),
]
_TRAFFIC = [
    _OURS,
    Contender("one event a second", spec={"gap": 1}),
    Contender("one event in 3 seconds", spec={"gap": 3}),
]
_ONE_KEY = Contender(
    "ordered_by, one busy key",
    spec={"options": {"ordered_by": "key"}, "keys": 1, "counts_statements": True},
    rate=3000,
)
# With the share of the plain drain that each should reach.
_OPTIONS = {
    _ONE_KEY: 0.1,
    Contender("ordered_by, 1,000 keys", spec={"options": {"ordered_by": "key"}}, rate=14_000): 0.5,
    Contender("async handler", spec={"async_handler": True}, rate=17_000): 0.6,
    Contender("every call fails", spec={"handler": "fail"}, rate=3000): 0.1,
    Contender("rate, never reached", spec={"options": {"rate": "1000000/second"}}, rate=22_000): 0.8,
}
_ON_CELERY = Contender("ours", spec={"options": {"runner": "celery"}}, rate=1000)
_ON_TUNED_CELERY = Contender("ours, connections kept", tuned=True, spec=_ON_CELERY.spec, rate=1000)


def _growth(name, title, *cases):
    targets = [
        Target(figure, bound, "ours", of=case.label)
        for case in cases
        for figure, bound in [(RATE, 0.8), (MEMORY, FLAT_MEMORY)]
    ]
    return Row(name, title, "drain", [_OURS, *cases], [RATE, MEMORY], targets, charted=False)


def _other_database(name, title):
    peers = both_ways([peer for peer in PEERS if name in peer.databases])
    return Row(name, title, "drain", [_OURS, *peers], [RATE], [Target(RATE, 5, BEST_PEER)], database=name)


_ROWS = [
    Row(
        "publish",
        "Publish to 3 subscribers, inside a transaction",
        "publish",
        [_OURS, *both_ways(_SHARING), *at_defaults([peer for peer in PEERS if peer not in _SHARING])],
        [MULTIPLE, MICROSECONDS],
        [Target(MULTIPLE, 1.35)],
        THREE,
    ),
    Row(
        "publish-group",
        "Publish a group to 3 subscribers",
        "publish_group",
        [_OURS, *tuned(_WITH_BULK), *at_defaults([peer for peer in PEERS if not peer.has_bulk])],
        [RATE],
        [Target(RATE, 1, "pgqueuer")],
        THREE,
    ),
    Row(
        "drain-empty",
        "Drain, empty handler",
        "drain",
        [_OURS, *both_ways()],
        [RATE],
        [Target(RATE, 3, "pgqueuer")],
    ),
    Row(
        "drain-insert",
        "Drain, one ORM insert per handler",
        "drain",
        [
            _OURS,
            Contender("bare thread pool", spec={"adapter": "bare"}),
            # At its defaults, dbos starts so many threads that their connections exhaust the server's.
            *(one for one in both_ways() if one.label != "dbos"),
        ],
        [RATE],
        [Target(RATE, 1, "pgqueuer"), Target(RATE, 0.95, "bare thread pool")],
        {"handler": "insert"},
        ceiling=2500,
    ),
    Row(
        "drain-atomic",
        "Drain, one ORM insert that commits with its acknowledgement",
        "drain",
        [_OURS, *both_ways(named("django-domain-events", "dbos"))],
        [RATE],
        [Target(RATE, 7, BEST_PEER)],
        {"handler": "insert", "options": {"atomic": True}},
        ceiling=2000,
    ),
    Row(
        "latency",
        "From commit to handler start, idle",
        "latency",
        # The tuning of procrastinate and Celery does not affect one job's latency.
        [
            _OURS,
            *both_ways(
                named("pgqueuer", "django-tasks-db", "django-ox", "django-domain-events", "awa-pg", "dbos")
            ),
            *at_defaults(named("procrastinate", "celery")),
        ],
        [P50, P99],
        [Target(P50, 0.9, "pgqueuer"), Target(P99, 0.9, "pgqueuer")],
        charted=False,
    ),
    Row(
        "idle",
        "Idle, with 300 subscribers",
        "idle",
        # Tuning for speed would only raise the peers' idle cost.
        [_OURS, *at_defaults()],
        [STATEMENTS, MEMORY],
        [Target(STATEMENTS, 3), Target(MEMORY, 130)],
        {"subscribers": 300},
        charted=False,
        most_rounds=1,
    ),
    _growth("backlog", "Growth: a backlog", Contender("1,000,000 pending", spec={"backlog": 1_000_000})),
    _growth(
        "history", "Growth: finished rows", Contender("5,000,000 finished", spec={"finished": 5_000_000})
    ),
    _growth(
        "subscribers",
        "Growth: subscribers",
        Contender("300 subscribers, one busy", spec={"subscribers": 300}),
        Contender("300 subscribers, 1,000 each", spec={"subscribers": 300, "busy": 300, "jobs": 300_000}),
        Contender("300 subscribers, 100 each", spec={"subscribers": 300, "busy": 300, "jobs": 30_000}),
    ),
    Row(
        "open-transaction",
        "A transaction left open for the whole drain",
        "drain",
        [_OURS, Contender("300,000 beside it", spec={"backlog": 300_000, "open_transaction": True})],
        [RATE],
        [Target(RATE, 0.5, "ours", of="300,000 beside it")],
        charted=False,
    ),
    Row(
        "old-snapshot",
        "One event after 100,000 deliveries under an open snapshot",
        "snapshot",
        _UNDER_A_SNAPSHOT,
        [TIMES_FRESH, FRESH],
        [Target(TIMES_FRESH, 5, of=case.label) for case in _UNDER_A_SNAPSHOT],
        {"jobs": 100_000},
        charted=False,
        most_rounds=1,
    ),
    Row(
        "mariadb-latency",
        "From commit to handler start, on MariaDB",
        "latency",
        _TRAFFIC,
        [P50],
        [Target(P50, 50, of=case.label) for case in _TRAFFIC],
        database="mariadb",
        charted=False,
        most_rounds=1,
    ),
    _other_database("sqlite", "Drain on SQLite, empty handler"),
    _other_database("mariadb", "Drain on MariaDB, empty handler"),
    Row(
        "features",
        "What each option costs",
        "drain",
        [_OURS, *_OPTIONS, Contender("batch", spec={"options": {"batch": True}})],
        [RATE, STATEMENTS_EACH],
        [
            *(Target(RATE, share, "ours", of=case.label) for case, share in _OPTIONS.items()),
            Target(STATEMENTS_EACH, 1, of=_ONE_KEY.label),
        ],
        charted=False,
    ),
    Row(
        "celery-runner",
        "The Celery runner, empty handler",
        "drain",
        [_ON_CELERY, _ON_TUNED_CELERY, *both_ways(named("celery"))],
        [RATE],
        [Target(RATE, 1, "celery", of=case.label) for case in (_ON_CELERY, _ON_TUNED_CELERY)],
        charted=False,
    ),
    Row(
        "celery-spread",
        "The Celery runner, 40 slow calls on 8 processes",
        "drain",
        [_ON_CELERY, *at_defaults(named("celery"))],
        [_PROCESSES, _MOST_CALLS, _STARTS],
        # An even share is 5.
        [Target(_PROCESSES, 8), Target(_MOST_CALLS, 7)],
        {"handler": "slow", "jobs": 40},
        charted=False,
    ),
    Row(
        "quiet-tenant",
        "A quiet tenant behind a noisy one's 20,000",
        "latency",
        # Neither keeps tenants apart at its defaults.
        [_OURS, *tuned(named("awa-pg", "dbos"))],
        [P50, P99],
        [Target(figure, 1, peer) for figure in (P50, P99) for peer in ("awa-pg", "dbos")],
        {"tenants": 1, "others": 20_000, "others_are": "noisy", "jobs": 110},
        charted=False,
    ),
    *load_rows.ROWS,
]
ROWS = {row.name: row for row in _ROWS}
