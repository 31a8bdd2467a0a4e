"""Polls that may take long, on a thread of their own, so that no claim waits for them."""

import math
import threading
from collections.abc import Callable

from django_domain_events.queue.claims import Clock

# After each poll the thread rests, so that polls take a tenth of its time at most, and urgent ones half.
_REST_FACTOR, _LEAST_REST_SECONDS, _MOST_REST_SECONDS = 9, 0.5, 10


class BackgroundPolls:
    """Any thread may call `ask` and `has_work`, which query nothing. One thread calls `step`."""

    def __init__(self, poll: Callable[[], None], clock: Clock) -> None:
        self.wakeup = threading.Event()
        #: Other slow reads for this thread. They follow each poll, and do not lengthen the rest.
        self.afterwards: Callable[[], None] = lambda: None
        self._poll, self._clock = poll, clock
        self._is_wanted = self._is_urgent = False
        self._ended_at, self._took = -math.inf, 0.0

    def ask(self, *, urgently: bool = False) -> None:
        if urgently or not self._is_wanted:
            self._is_urgent |= urgently
            self._is_wanted = True
            self.wakeup.set()

    def has_work(self) -> bool:
        return self._is_wanted

    def step(self) -> float:
        if not self._is_wanted:
            return 3600
        started = self._clock()
        if (rest := self._ended_at + self._rest_seconds() - started) > 0:
            return rest
        self._is_wanted = self._is_urgent = False
        self._poll()
        self._ended_at = self._clock()
        self._took = self._ended_at - started
        self.afterwards()
        return 0

    def _rest_seconds(self) -> float:
        usual = max(self._took * _REST_FACTOR, _LEAST_REST_SECONDS)
        return min(self._took if self._is_urgent else usual, _MOST_REST_SECONDS)
