"""What a row is made of, and the figures that rows share."""

from dataclasses import dataclass, field

from benchmarks.contenders import Contender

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
    # For a slow row whose figures hardly vary: no more rounds than this.
    most_rounds: int | None = None


RATE = Figure("rate", "deliveries a second")
MULTIPLE = Figure("multiple", "times one `create()`", lower_is_better=True)
MICROSECONDS = Figure("microseconds", "µs", lower_is_better=True)
P50 = Figure("p50", "p50, ms", lower_is_better=True)
P99 = Figure("p99", "p99, ms", lower_is_better=True)
STATEMENTS = Figure("statements", "statements a second", lower_is_better=True)
STATEMENTS_EACH = Figure("statements_each", "statements a delivery", lower_is_better=True)
MEMORY = Figure("mebibytes", "MiB", lower_is_better=True)

THREE = {"subscribers": 3, "fan_out": 3}
FLAT_MEMORY = 1.2
