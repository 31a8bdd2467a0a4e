from collections.abc import Sequence
from datetime import datetime

from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.breakers.state import seconds_held
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope
from django_domain_events.timezones import as_utc


class HoldGate(Gate):
    """Starts nothing until the time that a `BackOff` has asked for.

    Any handler may raise one, so this gate must not force the lock. A claim without the lock has the same
    condition in its statement.
    """

    needs_lock = False

    def capacity(self, scope: LimitScope) -> Capacity:
        seconds = seconds_held(scope.state, scope.now)
        return Capacity(0, seconds, may_open_early=True) if seconds else Capacity()

    def still_allows(self, state: LimitState, ids: Sequence[int], now: datetime) -> bool:
        return not seconds_held(state, now)

    def opens_at(self, state: LimitState) -> list[float]:
        return [as_utc(state.held_until).timestamp()] if state.held_until else []
