"""The rows that add what a deployment has: a network before the database, and many publishers."""

from benchmarks.contenders import Contender, both_ways, named, tuned
from benchmarks.definitions import MICROSECONDS, MULTIPLE, P50, P99, RATE, THREE, Figure, Row

_OURS = Contender("ours")
_PGQUEUER = named("pgqueuer")
_CROWD_FIGURES = [
    Figure("rate", "publishes a second"),
    Figure("transaction_p50", "transaction, p50, ms", lower_is_better=True),
    Figure("transaction_p99", "transaction, p99, ms", lower_is_better=True),
    Figure("p50", "to the handler, p50, ms", lower_is_better=True),
    Figure("p99", "to the handler, p99, ms", lower_is_better=True),
]


def _over_a_network(name, title, trial, peers, figures, spec, **more):
    title, spec = f"5 ms of network each way: {title}", {"network_delay": 0.005, **spec}
    # The delay sets most of each figure, so they vary less than the others.
    return Row(
        f"network-{name}",
        title,
        trial,
        [_OURS, *peers],
        figures,
        [],
        spec,
        charted=False,
        most_rounds=2,
        **more,
    )


ROWS = [
    _over_a_network(
        "publish",
        "publish to 3 subscribers",
        "publish",
        both_ways(_PGQUEUER),
        [MULTIPLE, MICROSECONDS],
        THREE,
    ),
    _over_a_network(
        "latency", "from commit to handler start", "latency", both_ways(_PGQUEUER), [P50, P99], {"jobs": 60}
    ),
    _over_a_network("drain", "drain, empty handler", "drain", tuned(_PGQUEUER), [RATE], {}, ceiling=15_000),
    _over_a_network(
        "key",
        "one busy key",
        "drain",
        [Contender("pgqueuer:tuned", *_PGQUEUER, tuned=True, rate=20)],
        [RATE],
        {"options": {"ordered_by": "key"}, "keys": 1},
        ceiling=1000,
    ),
    _over_a_network(
        "atomic",
        "an insert that commits with its acknowledgement",
        "drain",
        [
            Contender(f"{peer.name}:tuned", peer, tuned=True, rate=20)
            for peer in named("django-domain-events", "dbos")
        ],
        [RATE],
        {"handler": "insert", "options": {"atomic": True}},
        ceiling=100,
    ),
    Row(
        "publishers",
        "16 publishers at once",
        "many_publishers",
        [_OURS, Contender("plain create()", spec={"adapter": "create"}), *both_ways(_PGQUEUER)],
        _CROWD_FIGURES,
        [],
        charted=False,
    ),
]
