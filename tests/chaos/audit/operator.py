"""Counts what the operator has done. `deliveries` checks the outcome: each effect once, and in its order."""

from tests.chaos import journal


def check(evidence):
    retried, rebuilt = evidence.runs["retried"].values(), evidence.runs["rebuilt"].values()
    return {
        "failures retried by the operator": sum(any(run.ok for run in tries) for tries in retried),
        "rebuilds begun": len(list(journal.read("rebuilds"))),
        "  events replayed": sum(any(run.replayed and run.ok for run in tries) for tries in rebuilt),
    }, {}
