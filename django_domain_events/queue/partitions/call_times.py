"""Tells a worker's dispatcher which partitions a claim is running now, and how long their calls took."""

from collections import deque
from collections.abc import Callable, Sequence

from django_domain_events.backends.rows import ClaimedDelivery


class CallTimes:
    """The runner calls `start`, then `end` or `drop`. The dispatcher copies `running`, and pops `ended`."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        #: The partition and the start of each running call, by its first delivery.
        self.running: dict[int, tuple[int, float]] = {}
        #: The partition and the seconds of each call that has ended, and whether it succeeded.
        self.ended: deque[tuple[int, float, bool]] = deque()

    def start(self, call: Sequence[ClaimedDelivery]) -> None:
        self.running[call[0].id] = (call[0].partition, self._clock())

    def end(self, call: Sequence[ClaimedDelivery], *, succeeded: bool) -> None:
        key, started = self.running.pop(call[0].id)
        self.ended.append((key, self._clock() - started, succeeded))

    def drop(self, call: Sequence[ClaimedDelivery]) -> None:
        """It is released unstarted. Its partition must not seem busy until the rest of the claim ends."""
        self.running.pop(call[0].id, None)
