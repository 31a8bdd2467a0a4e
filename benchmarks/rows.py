"""What is measured, against whom, and the targets."""

from dataclasses import dataclass, field

from benchmarks.contenders import PEERS, Contender, at_defaults, both_ways, named, tuned

BEST_PEER = "the best peer"


@dataclass(frozen=True)
class Figure:
    key: str
    heading: str
    lower_is_better: bool = False


@dataclass(frozen=True)
class Target:
    """A bound on one contender's median, or with `against` on its ratio to another's.

    `against` is a contender's label, BEST_PEER, or a peer's name, which means the better of its two runs.
    """

    figure: Figure
    bound: float
    against: str | None = None
    of: str = "ours"
    # The two should be equal, so noise alone would miss the bound in every other run.
    expects_a_tie: bool = False


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    trial: str
    contenders: list[Contender]
    figures: list[Figure]
    targets: list[Target]
    # Fields of project/bench/spec.py.
    spec: dict = field(default_factory=dict)
    database: str = "postgresql"
    # A guess at the highest rate that the handler or the database allows. It only sizes the first round.
    ceiling: int = 1_000_000
    charted: bool = True


RATE = Figure("rate", "deliveries a second")
MULTIPLE = Figure("multiple", "times one `create()`", lower_is_better=True)
MICROSECONDS = Figure("microseconds", "µs", lower_is_better=True)
P50 = Figure("p50", "p50, ms", lower_is_better=True)
P99 = Figure("p99", "p99, ms", lower_is_better=True)
STATEMENTS = Figure("statements", "statements a second", lower_is_better=True)
FRESH = Figure("fresh", "server time, fresh table, ms", lower_is_better=True)
TIMES_FRESH = Figure("times_fresh", "times that, under the snapshot", lower_is_better=True)
MEMORY = Figure("mebibytes", "MiB", lower_is_better=True)

_OURS = Contender("ours")
THREE = {"subscribers": 3, "fan_out": 3}
_WITH_BULK = [peer for peer in PEERS if peer.has_bulk]
FLAT_MEMORY = 1.2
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
        [_OURS, *both_ways(_WITH_BULK), *at_defaults([peer for peer in PEERS if not peer.has_bulk])],
        [MULTIPLE, MICROSECONDS],
        [Target(MULTIPLE, 1.5)],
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
        [Target(RATE, 2, "pgqueuer")],
    ),
    Row(
        "drain-insert",
        "Drain, one ORM insert per handler",
        "drain",
        [_OURS, Contender("bare thread pool", spec={"adapter": "bare"}), *both_ways()],
        [RATE],
        [Target(RATE, 1, "pgqueuer"), Target(RATE, 0.9, "bare thread pool")],
        {"handler": "insert"},
        ceiling=2000,
    ),
    Row(
        "drain-atomic",
        "Drain, one ORM insert that commits with its acknowledgement",
        "drain",
        [Contender("ours", spec={"options": {"atomic": True}}), *both_ways(named("django-domain-events"))],
        [RATE],
        [Target(RATE, 4, "django-domain-events")],
        {"handler": "insert"},
        ceiling=1000,
    ),
    Row(
        "latency",
        "From commit to handler start, idle",
        "latency",
        # The tuning of procrastinate and Celery does not affect one job's latency.
        [
            _OURS,
            *both_ways(named("pgqueuer", "django-tasks-db", "django-ox", "django-domain-events")),
            *at_defaults(named("procrastinate", "celery")),
        ],
        [P50, P99],
        [Target(P50, 1, "pgqueuer"), Target(P99, 1, "pgqueuer")],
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
    ),
    _other_database("sqlite", "Drain on SQLite, empty handler"),
    _other_database("mariadb", "Drain on MariaDB, empty handler"),
    Row(
        "features",
        "What each option costs, empty handler",
        "drain",
        [
            _OURS,
            Contender("ordered_by, 1,000 keys", spec={"options": {"ordered_by": "key"}}, rate=4000),
            Contender("batch", spec={"options": {"batch": True}}),
            Contender("rate, never reached", spec={"options": {"rate": "1000000/second"}}, rate=10_000),
            Contender("async handler", spec={"async_handler": True}, rate=3000),
            Contender("Celery runner", spec={"options": {"runner": "celery"}}, rate=60),
            Contender(
                "Celery runner, connections kept",
                tuned=True,
                spec={"options": {"runner": "celery"}},
                rate=200,
            ),
        ],
        [RATE],
        [Target(RATE, 1 / 3, "ours", of="ordered_by, 1,000 keys")],
        charted=False,
    ),
]
ROWS = {row.name: row for row in _ROWS}
