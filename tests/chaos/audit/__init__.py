"""Holds what ran against the ledger. Each module's `check` returns figures, and counts of broken promises."""

from tests.chaos.audit import backfills, deliveries, failures, groups, steps, ticks
from tests.chaos.audit.evidence import Evidence


def audit():
    """Returns figures, and counts of broken promises, which must all be 0."""
    evidence = Evidence()
    figures, broken = deliveries.check(evidence)
    for feature in (groups, failures, steps, backfills, ticks):
        own_figures, own_broken = feature.check(evidence)
        figures |= own_figures
        broken |= own_broken
        # A check that had nothing to look at proves nothing.
        broken |= {f"untried: {name.strip()}": 1 for name, count in own_figures.items() if not count}
    return figures, broken
