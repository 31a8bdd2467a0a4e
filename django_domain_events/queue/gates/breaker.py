from collections.abc import Sequence
from datetime import datetime, timedelta

from django_domain_events.backends.rows import Candidate
from django_domain_events.conf import get_settings
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.models.delivery import Status
from django_domain_events.queue import transitions
from django_domain_events.queue.breakers.state import BreakerState, seconds_to_probe
from django_domain_events.queue.gates.base import Capacity, ClaimTransaction, Gate, LimitScope
from django_domain_events.queue.gates.probes import choose_probes
from django_domain_events.timezones import as_utc


class BreakerGate(Gate):
    """While the breaker is open, starts nothing but one probe after each cooldown.

    It only enforces the state. The results of calls change that, in `queue/breakers/counting.py`.
    """

    # Except in the claim of a probe.
    only_counts = True

    def capacity(self, scope: LimitScope) -> Capacity:
        if scope.state.breaker_open_until is None:
            return Capacity()
        if seconds := seconds_to_probe(scope.state, scope.now):
            return Capacity(0, seconds, may_open_early=True)
        if _awaits_probe(scope):
            # Storing the probe's result ends this wait. The time is for a probe that never gets one.
            return Capacity(0, get_settings().lease, may_open_early=True)
        return Capacity(1, is_probe=True)

    def supply(self, tx: ClaimTransaction, due: list[Candidate], calls: int, limit: int) -> list[Candidate]:
        return choose_probes(tx, due, limit) if tx.is_probe else due

    def claimed(self, scope: LimitScope, calls: Sequence[Sequence[int]]) -> None:
        if scope.state.breaker_open_until is not None:
            stored = BreakerState.of(scope.state)
            [[stored.probe_id]] = calls
            scope.usage.set_usage(breaker_state=stored.as_json())

    def still_allows(self, state: LimitState, ids: Sequence[int], now: datetime) -> bool:
        return state.breaker_open_until is None or BreakerState.of(state).probe_id in ids

    def opens_at(self, state: LimitState) -> list[float]:
        return [as_utc(state.breaker_open_until).timestamp()] if state.breaker_open_until else []


def _awaits_probe(scope: LimitScope) -> bool:
    """The probe's own row says so. Nobody has to report that it has ended, so no crash leaves this stuck."""
    if (id := BreakerState.of(scope.state).probe_id) is None:
        return False
    rows = scope.db.deliveries.filter(id=id)
    for status, sends, due_at, finished_at in rows.values_list("status", "sends", "due_at", "finished_at"):
        if status == Status.SUCCEEDED:
            # An atomic handler commits its success a moment before the completer closes the breaker.
            return scope.now - as_utc(finished_at) < timedelta(seconds=get_settings().lease)
        if status == Status.RUNNING:
            is_enqueued = sends and scope.remote
            if as_utc(due_at) > scope.now or is_enqueued or not scope.request.rescue_expired:
                return True
            transitions.rescue_expired(scope.db, [id], scope.now, remote=scope.remote)
            return rows.filter(status=Status.RUNNING).exists()
    return False
