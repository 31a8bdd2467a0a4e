"""Holds what ran against the ledger. Each module's `check` returns figures, and counts of broken promises."""

from django.conf import settings

from tests.chaos.audit import (
    backfills,
    deliveries,
    failures,
    followers,
    groups,
    idempotency,
    operator,
    sources,
    steps,
    ticks,
    upgrade,
    webhooks,
)
from tests.chaos.audit.evidence import Evidence


def audit(*, has_upgraded):
    """Returns figures, and counts of broken promises, which must all be 0."""
    evidence = Evidence()
    figures, broken = deliveries.check(evidence)
    features = [followers, groups, failures, steps, backfills, ticks, idempotency, sources]
    features += [webhooks, operator] if settings.ALL_FEATURES else []
    features += [upgrade] if has_upgraded else []
    for feature in features:
        own_figures, own_broken = feature.check(evidence)
        figures |= own_figures
        broken |= own_broken
        # A check that had nothing to look at proves nothing.
        broken |= {f"untried: {name.strip()}": 1 for name, count in own_figures.items() if not count}
    return figures, broken
