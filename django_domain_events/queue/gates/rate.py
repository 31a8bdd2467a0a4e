import math

from django_domain_events.declarations.subscribers.rates import Rate
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope
from django_domain_events.queue.usage import Usage

# Starts are counted in this many steps of the rate's period, which bounds the length of the stored list.
_STEPS = 200


class RateGate(Gate):
    """Keeps the calls that start within any one period, on all managers together, within a count.

    The state lists them as [epoch seconds, count].
    """

    only_counts = counts_starts = True

    def __init__(self, rate: Rate) -> None:
        self._count, self._seconds = rate.count, rate.seconds
        self.starts_per_second = rate.count / rate.seconds

    def capacity(self, scope: LimitScope) -> Capacity:
        starts = self._recent_starts(scope.usage)
        left = self._count - sum(count for _, count in starts)
        if left <= 0:
            return Capacity(0, starts[0][0] + self._seconds - scope.now.timestamp())
        # A call in a remote runner's queue is counted only when it starts, so a start is kept free for it.
        has_queue = scope.remote or scope.request.in_remote_worker
        reserved = sum(slot.enqueued for slot in scope.slots) if has_queue else 0
        return Capacity(max(left - reserved, 0))

    def started(self, usage: Usage, calls: int) -> None:
        starts, step = self._recent_starts(usage), self._seconds / _STEPS
        # A handler starts a moment after its claim. Counting it late, not early, keeps the rate true.
        counted_at = math.ceil((usage.now.timestamp() + min(0.1, self._seconds / 10)) / step) * step
        if starts and starts[-1][0] >= counted_at:
            starts[-1][1] += calls
        else:
            starts.append([counted_at, calls])
        usage.set_usage(starts=starts)

    def is_saturated(self, state: LimitState | None, *, is_working: bool, since: float) -> bool:
        if state is None or sum(count for _, count in state.starts) * 2 < self._count:
            return False
        return max(self.opens_at(state)) > since

    def opens_at(self, state: LimitState) -> list[float]:
        return [counted_at + self._seconds for counted_at, _ in state.starts]

    def _recent_starts(self, usage: Usage) -> list[list[float]]:
        oldest = usage.now.timestamp() - self._seconds
        return [start for start in usage.state.starts if start[0] > oldest]
