"""The rows that say what a topic's features cost a project that uses none of them."""

from benchmarks.contenders import Contender
from benchmarks.definitions import MULTIPLE, RATE, STATEMENTS, THREE, Figure, Row, Target

_COUNTS = [
    Figure("publish", "statements for a publish", lower_is_better=True),
    Figure("drain", "statements for a drain", lower_is_better=True),
    Figure("chores", "different statements for a round of chores", lower_is_better=True),
]


def plain_rows(title, earlier, size):
    """`earlier` is a contender from before the features. `size` scales a number of jobs."""
    measured = [
        ("statements", _COUNTS, backlog(size(20_000))),
        ("idle", [STATEMENTS], {"seconds": 5}),
        ("publish", [MULTIPLE], THREE),
        ("drain", [RATE], backlog(size(50_000))),
    ]
    both = [earlier, Contender("ours")]
    for trial, figures, spec in measured:
        targets = [Target(figure, 1, earlier.label, expects_a_tie=True) for figure in figures]
        yield Row(f"plain-{trial}", f"{title}: {trial}", trial, both, figures, targets, spec)


def backlog(jobs):
    return {"backlog": jobs, "jobs": jobs}
