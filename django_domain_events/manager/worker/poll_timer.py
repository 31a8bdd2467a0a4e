"""When a worker polls next. It belongs to the dispatcher's thread, but any thread may set its two flags."""

import math
from collections import deque
from collections.abc import Sequence

from django_domain_events.handling.completer import Completer
from django_domain_events.manager.options import Options
from django_domain_events.runners.base import Runner

# With --once, the longest interval.
_ONCE_SECONDS = 0.05
# While a worker runs calls, and for 2 s after, it polls four times as often: not every change is notified.
_ACTIVE_SECONDS, _ACTIVE_FACTOR = 2, 4
# While there is work in hand, a poll only finds pauses and other subscribers' work. So polls are spaced to
# take a 25th of the time, but between 0.1 and 0.5 s apart.
_BUSY_FACTOR, _BUSY_LEAST_SECONDS, _BUSY_MOST_SECONDS = 25, 0.1, 0.5
# Without notifications, only a poll finds a new event. So after some work, polls come 50 times as often as
# when idle, and the wait doubles with every 2 s that bring no more.
_QUICK_FACTOR, _DOUBLING_SECONDS = 50, 2
# But such polls are at least 20 ms apart, and take a tenth of the time at most.
_QUICK_LEAST_SECONDS, _QUICK_SPACING = 0.02, 10


class PollTimer:
    def __init__(self, options: Options, runners: Sequence[Runner], completer: Completer) -> None:
        #: Something may have come due since the last poll began.
        self.is_wanted = True
        #: False once the listener has found that it cannot listen.
        self.has_notifications = True
        self._runners, self._completer, self._once = runners, completer, options.once
        self._idle_interval = min(options.poll_interval, _ONCE_SECONDS if options.once else math.inf)
        self._polled_at = self._worked_at = -math.inf
        self._busy_interval = 0.0
        # How long the latest polls took.
        self._took = deque([0.0], maxlen=3)

    def polled(self, started: float, now: float) -> None:
        self._polled_at = now
        self._took.append(now - started)
        spaced = self._took[-1] * _BUSY_FACTOR
        self._busy_interval = min(max(spaced, _BUSY_LEAST_SECONDS), _BUSY_MOST_SECONDS)

    def note_work(self, now: float) -> None:
        """Some calls were claimed, or acknowledged."""
        self._worked_at = now

    def hurry(self) -> None:
        """A delivery may have come due. Poll soon, or a busy worker would wait up to 0.5 s."""
        self._busy_interval = min(self._busy_interval, self._took[-1] * 2)

    def is_due(self, now: float, *, has_work: bool) -> bool:
        """`has_work` says that some subscriber is ready to be claimed without a poll."""
        age = now - self._polled_at
        if age >= self._longest_interval():
            return True
        return age >= self._busy_interval if has_work else self.is_wanted or age >= self._quick_interval()

    def next_at(self, now: float, *, has_work: bool) -> float:
        """When to ask `is_due` again."""
        quick = max(self._quick_interval(), self._busy_interval if has_work else 0)
        at = self._polled_at + min(self._longest_interval(), quick)
        if self.is_wanted or not all(runner.is_responsive() for runner in self._runners):
            return min(at, max(self._polled_at + self._busy_interval, now + 0.005))
        return at

    def interval_after(self, polled_at: float) -> float:
        """The longest wait for the next poll, after one at that time."""
        is_active = self._completer.unacknowledged() or polled_at < self._worked_at + _ACTIVE_SECONDS
        return self._idle_interval / (_ACTIVE_FACTOR if is_active and not self._once else 1)

    def _longest_interval(self) -> float:
        return min(self.interval_after(self._polled_at), self._runners_interval())

    def _runners_interval(self) -> float:
        return min((runner.poll_interval() for runner in self._runners), default=math.inf)

    def _quick_interval(self) -> float:
        doublings = max(self._polled_at - self._worked_at, 0) / _DOUBLING_SECONDS
        if self.has_notifications or doublings >= math.log2(_QUICK_FACTOR):
            return math.inf
        interval = self._idle_interval / _QUICK_FACTOR * math.pow(2, doublings)
        # By the quickest, or one poll that had to wait for the GIL would leave a long gap.
        return max(interval, _QUICK_LEAST_SECONDS, min(self._took) * _QUICK_SPACING)
