"""Tells the stored backfills that the code still has from those that it has abandoned."""

from collections.abc import Iterable

from django_domain_events.declarations.names import compile_patterns
from django_domain_events.models.backfill import Backfill


def covered(rows: Iterable[Backfill], patterns: Iterable[str]) -> list[Backfill]:
    """The rows all of whose names match these patterns. So "order.*" carries on the row of "order.paid"."""
    covers = compile_patterns(patterns).match
    return [row for row in rows if covers(row.pattern)]
