"""The time that one attempt has used, and may use. Importing this needs no loaded apps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from django_domain_events import clocks


class Timer:
    __slots__ = ("_clock", "_on_new_limit", "limit", "on_change", "started")

    def __init__(
        self,
        limit: float,
        clock: Callable[[], float] = clocks.monotonic,
        on_new_limit: Callable[[float], object] | None = None,
    ) -> None:
        self.started, self.limit = clock(), limit
        self._clock, self._on_new_limit = clock, on_new_limit
        #: Called when the deadline moves, for whoever enforces it.
        self.on_change: Callable[[], None] | None = None

    def elapsed(self) -> float:
        return self._clock() - self.started

    def set_limit(self, seconds: float) -> None:
        self.limit = seconds
        self._changed()
        if self._on_new_limit:
            self._on_new_limit(seconds)

    def restart(self, *, after: float = 0) -> None:
        self.started = self._clock() + after
        self._changed()

    @contextmanager
    def paused(self, at_most: float) -> Iterator[None]:
        """Do not count the block's time, unless it takes longer than `at_most` and the limit together."""
        used = self.elapsed()
        self.restart(after=at_most)
        try:
            yield
        finally:
            self.restart(after=-used)

    def give_back(self, seconds: float) -> None:
        """Do not count these seconds against the handler."""
        self.started += seconds
        self._changed()

    def _changed(self) -> None:
        if on_change := self.on_change:
            on_change()
