from collections.abc import Sequence
from datetime import datetime

from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope


class PauseGate(Gate):
    """Starts nothing while the subscriber is paused.

    Every subscriber has this gate, so it must not force the lock on them. A claim without the lock looks
    for the pause in its own statement.
    """

    needs_lock = False

    def capacity(self, scope: LimitScope) -> Capacity:
        return Capacity(0) if scope.state.paused else Capacity()

    def still_allows(self, state: LimitState, ids: Sequence[int], now: datetime) -> bool:
        return not state.paused
