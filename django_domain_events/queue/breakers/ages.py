"""Keeps the time for which a breaker was open out of a delivery's age."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.queue.breakers.declared import DeclaredBreakers
from django_domain_events.queue.breakers.recording import breaker_states
from django_domain_events.queue.breakers.state import open_periods


def seconds_open(
    db: Backend, declared: DeclaredBreakers, calls: Sequence[Sequence[ClaimedDelivery]], now: datetime
) -> dict[int, float]:
    """By delivery: for how long its subscriber's or its partition's breaker was open, since its age began."""
    if not (declared.own or declared.of_partitions):
        return {}
    aging = [
        (row.id, row.partition, row.retrying_since.timestamp())
        for call in calls
        for row in call
        if row.retrying_since
    ]
    states = breaker_states(db, declared, list({key for _, key, _ in aging})) if aging else {}
    periods = {key: open_periods(state, now) for key, state in states.items()}
    return {id: _covered([*periods.get(None, ()), *periods.get(key, ())], since) for id, key, since in aging}


def _covered(periods: Iterable[tuple[float, float]], since: float) -> float:
    """Where both breakers were open, that time counts once."""
    total = 0.0
    for start, end in sorted(periods):
        total += max(end - max(start, since), 0)
        since = max(since, end)
    return total
