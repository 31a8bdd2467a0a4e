"""How many of each subscriber's partitions are paused, held, open or have limits of their own."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.db.models import Count

from django_domain_events.backends.base import Backend
from django_domain_events.queue.partitions import holds


class PartitionTotals(NamedTuple):
    paused: int = 0
    #: By a BackOff.
    held: int = 0
    #: Their breakers are.
    open: int = 0
    overridden: int = 0


def partition_totals(
    db: Backend, subscribers: Sequence[tuple[str, ...]], now: datetime
) -> dict[tuple[str, ...], PartitionTotals]:
    """Each subscriber is given as all of its names. One statement, or none without subscribers."""
    conditions = (holds.PAUSED, holds.backing_off(now), holds.BREAKER_OPEN, holds.OVERRIDDEN)
    counts = {f"count_{index}": Count("id", filter=each) for index, each in enumerate(conditions)}
    rows = holds.current_states(db, subscribers).filter(holds.held(now) | holds.OVERRIDDEN)
    by_name = {name: numbers for name, *numbers in rows.values_list("subscriber").annotate(**counts)}
    return {
        names: PartitionTotals(*map(sum, zip(*(by_name[n] for n in names if n in by_name), strict=True)))
        for names in subscribers
    }
