"""The oracle's view of one circuit breaker. Times are in ticks."""

import math

from tests.ordering.model import configurations as given


class Breaker:
    def __init__(self):
        #: The rows of each call that has failed since the last success. No row is in two.
        self.failed = []
        #: While it is open: the present cooldown, when that ends, and the probe that has no result yet.
        self.cooldown = self.probe_at = self.probe = None

    @property
    def is_open(self):
        return self.probe_at is not None

    def is_cooling_down(self, now):
        return self.is_open and now < self.probe_at

    def free_calls(self, now):
        """How many calls it certainly allows. It may wait one lease for the result of a lost probe."""
        if not self.is_open:
            return math.inf
        awaits_probe = self.probe and (self.probe.call or now < self.probe.released_at + given.LEASE_TICKS)
        return 0 if awaits_probe or self.is_cooling_down(now) else 1

    def claim(self, rows, now):
        if self.is_open:
            assert not self.is_cooling_down(now), f"{rows} start while a breaker is open"
            assert len(rows) == 1, f"the probe is a batch: {rows}"
            assert not (self.probe and self.probe.call), f"{rows} start beside the probe {self.probe}"
            [self.probe] = rows

    def lets_through(self, rows):
        return not self.is_open or self.probe in rows

    def count(self, rows, outcome, now):
        """A call has ended. Returns the partitions of the failures, if those are enough to open it."""
        if self.is_open:
            if self.probe in rows:
                self._end_probe(outcome, now)
        elif outcome == "succeed":
            self.failed = []
        elif outcome == "fail":
            earlier = [each for each in self.failed if each.isdisjoint(rows)]
            self.failed = [*earlier, set(rows)]
            if len(self.failed) >= given.BREAKER_FAILURES:
                return {row.partition for each in self.failed for row in each}
        return set()

    def open(self, now, cooldown=given.COOLDOWN_TICKS):
        self.failed, self.cooldown, self.probe_at = [], cooldown, now + cooldown

    def close(self):
        self.cooldown = self.probe_at = self.probe = None

    def _end_probe(self, outcome, now):
        self.probe = None
        if outcome == "succeed":
            self.close()
        elif outcome == "fail":
            self.open(now, min(self.cooldown * 2, given.MAX_COOLDOWN_TICKS))
