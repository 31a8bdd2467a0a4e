from collections import defaultdict
from collections.abc import Sequence

from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope


class ConcurrencyGate(Gate):
    """Keeps the calls that are under way, on all managers together, within a limit."""

    only_counts = opens_on_completion = True

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def capacity(self, scope: LimitScope) -> Capacity:
        free = max(self._limit - len(scope.slots), 0)
        # Calls that one thread runs in turn share a slot, so one free slot is enough for any number.
        return Capacity(free) if scope.request.concurrent or not free else Capacity()

    def claimed(self, scope: LimitScope, calls: Sequence[Sequence[int]]) -> None:
        new = _by_slot(scope, calls) if scope.request.concurrent else [[id for call in calls for id in call]]
        scope.usage.set_usage(slots=[*(slot.ids for slot in scope.slots), *new])

    def is_saturated(self, state: LimitState | None, *, is_working: bool, since: float) -> bool:
        return is_working


def _by_slot(scope: LimitScope, calls: Sequence[Sequence[int]]) -> list[list[int]]:
    """For calls that run at the same time. Those of one ordering key run in turn, and so share a slot."""
    if not scope.request.followers or len(calls) == 1:
        return [list(call) for call in calls]
    keys = dict(scope.db.deliveries.filter(id__in=[call[0] for call in calls]).values_list("id", "key"))
    slots: defaultdict[object, list[int]] = defaultdict(list)
    for call in calls:
        slots[keys[call[0]] or call[0]] += call
    return list(slots.values())
