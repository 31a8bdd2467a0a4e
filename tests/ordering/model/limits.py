"""The oracle's view of what holds back a whole subscriber, or one of its partitions. Times are in ticks."""

import math
from collections import Counter

from tests.ordering.model import configurations as given
from tests.ordering.model.breaker import Breaker

#: A partition may have had this many calls in its last claim, and then waits while each other catches up.
MOST_CLAIMS_PASSED_OVER = given.MOST_CALLS + 1


class Limits:
    def __init__(self):
        self.paused = False
        #: The end of a `BackOff`.
        self.held_until = -math.inf
        #: It keeps its state while the code does not declare it.
        self.breaker, self.has_breaker = Breaker(), False
        #: What the code declares, and what an operator has put in its place. A rate is a count of calls.
        self.declared, self.own = {}, {}
        #: Counts the changes of those. A new limit need not count the calls that were claimed before it.
        self.version = 0
        #: The time of each start, and the version that its call was claimed under.
        self.starts = []
        #: While this partition has had work to start: how many claims have served each other one instead.
        self.passed_over_for = Counter()

    def declare(self, options, prefix):
        calls = given.PARTITION_RATE_CALLS if prefix else given.RATE_CALLS
        rate = f"{prefix}rate" in options and calls
        self.has_breaker = f"{prefix}breaker" in options
        self.change(declared={"concurrency": options.get(f"{prefix}concurrency"), "rate": rate})

    def change(self, *, declared=None, own=None):
        before = self.in_force
        self.declared = self.declared if declared is None else declared
        self.own |= own or {}
        self.version += before != self.in_force

    @property
    def in_force(self):
        return {name: value for each in (self.declared, self.own) for name, value in each.items() if value}

    def is_held(self, now):
        is_cooling_down = self.has_breaker and self.breaker.is_cooling_down(now)
        return self.paused or now < self.held_until or is_cooling_down

    @property
    def is_open(self):
        return self.has_breaker and self.breaker.is_open

    def lets_arrive(self, call, now):
        """Whether a call that was sent to a remote runner earlier may start now."""
        is_stopped = self.has_breaker and not self.breaker.lets_through(call.rows)
        return not (self.paused or now < self.held_until or is_stopped)

    def resume(self):
        self.paused, self.held_until = False, -math.inf
        self.breaker.close()

    def free_calls(self, live_calls, now):
        """How many more calls it certainly allows at once."""
        limits = self.in_force
        free = self.breaker.free_calls(now) if self.has_breaker else math.inf
        if "concurrency" in limits:
            counted = [call for call in live_calls if call.claimed_under[self].has_slot]
            earlier = sum(len(call.rows) for call in live_calls if call not in counted)
            free = min(free, limits["concurrency"] - len({call.slot for call in counted}) - earlier)
        if "rate" in limits:
            enqueued = sum(call.sends > 0 for call in live_calls)
            free = min(free, limits["rate"] - len(self._recent_starts(now)) - enqueued)
        return 0 if self.is_held(now) else max(free, 0)

    def check_concurrency(self, live_calls):
        """After a claim has added to these calls."""
        slots = {call.slot for call in live_calls if call.claimed_under[self].has_slot}
        assert len(slots) <= self.in_force.get("concurrency", math.inf), "too many calls at once"

    def start(self, call, now):
        if rate := self.in_force.get("rate"):
            self.starts.append((now, call.claimed_under[self].version))
            assert self._recent_starts(now).count(self.version) <= rate, "too many starts"

    def pass_over(self, waiting, served):
        self.passed_over_for.update(served)
        assert max(self.passed_over_for.values()) <= MOST_CLAIMS_PASSED_OVER, f"{waiting} get no turn"

    def _recent_starts(self, now):
        return [version for at, version in self.starts if at > now - given.RATE_TICKS]
