"""Watches what a block of code publishes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, overload

from asgiref.sync import sync_to_async

from django_domain_events.declarations.events.event_type import MISSING, is_event_instance
from django_domain_events.models import Event
from django_domain_events.publishing import commit
from django_domain_events.testing.matching import Expectation, Kind, describe_event, equal, payload_of

# These make unittest and pytest leave this module's frames out of a failure's traceback.
__unittest = __tracebackhide__ = True

_MOST_LISTED = 20


class CapturedEvents(Sequence[Event]):
    """The Event rows published so far, oldest first, without those that were rolled back.

    It equals a list of the same rows, or of the event instances that were published.
    """

    def __init__(self, read: Callable[[], list[Event]]) -> None:
        self._read = read

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> list[Event]: ...
    def __getitem__(self, index: int | slice) -> Event | list[Event]:
        return self._read()[index]

    def __len__(self) -> int:
        return len(self._read())

    def __iter__(self) -> Iterator[Event]:
        return iter(self._read())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, list | tuple | CapturedEvents):
            return NotImplemented
        rows, expected = self._read(), list(other)
        return len(rows) == len(expected) and all(
            _is_payload_of(item, row) if is_event_instance(item) else item == row
            for row, item in zip(rows, expected, strict=True)
        )

    def __repr__(self) -> str:
        return f"[{', '.join(map(describe_event, self))}]"

    @property
    def names(self) -> list[str]:
        return [event.name for event in self]

    def of(self, event: Kind, data: Any = MISSING, /, **fields: Any) -> list[Any]:
        """The matching events, as instances if they have a class and otherwise as data."""
        expectation = Expectation(event, data, fields)
        return [payload_of(row) for row in self if expectation.matches(row)]


class _Capture:
    """A `with` or `async with` block that collects published events.

    At its end, `check` gets the events that were not rolled back, and then all that were written.
    """

    def __init__(
        self,
        helper: str,
        expectation: Expectation | None = None,
        check: Callable[[list[Event], list[Event]], None] | None = None,
    ) -> None:
        self._helper, self._expectation, self._check = helper, expectation, check
        self._was_entered = False

    def __enter__(self) -> CapturedEvents:
        self._was_entered = True
        self._written: list[Event] = []
        self._final: list[Event] | None = None
        commit.observers.append(self._written.extend)
        return CapturedEvents(self._matching)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.stop()
        # After an error the transaction may be broken, and a query's failure would hide that error.
        if error_type is None:
            self._final = commit.still_stored(self._written)
            if self._check:
                self._check(self._final, self._written)

    async def __aenter__(self) -> CapturedEvents:
        return self.__enter__()

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        await sync_to_async(self.__exit__)(error_type)

    def __del__(self) -> None:
        if not self._was_entered:
            message = f"{self._helper}() checked nothing. Use it as `with {self._helper}(...):`."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def stop(self) -> None:
        commit.observers.remove(self._written.extend)

    def _matching(self) -> list[Event]:
        events = commit.still_stored(self._written) if self._final is None else self._final
        return list(filter(self._expectation.matches, events)) if self._expectation else events


@contextmanager
def collecting() -> Iterator[CapturedEvents]:
    """Like `capture_events`, but with no query at the end, when a test's transaction may be broken."""
    capture = capture_events()
    try:
        yield capture.__enter__()
    finally:
        capture.stop()


def capture_events() -> _Capture:
    """Collect the events that any thread of this process publishes inside the block."""
    return _Capture("capture_events")


def assert_published(event: Kind, data: Any = MISSING, /, **fields: Any) -> _Capture:
    """Fail unless the block publishes such an event. `as` gives those that match.

    `event` is a class, an instance, a name or a pattern. `data` must match the whole data, and `fields`
    only those named.
    """
    expectation = Expectation(event, data, fields)

    def check(published: list[Event], written: list[Event]) -> None:
        if any(map(expectation.matches, published)):
            return
        # The near misses come first.
        nearest = sorted(published, key=lambda row: not expectation.differences(row))
        instead = f"Published instead:\n{_listing(nearest, expectation)}" if nearest else "Nothing was."
        rolled_back = any(map(expectation.matches, written))
        note = "\nA matching event was written, but its transaction was rolled back." if rolled_back else ""
        raise AssertionError(f"Expected {expectation} to be published. {instead}{note}")

    return _Capture("assert_published", expectation, check)


def assert_not_published(event: Kind = "*", data: Any = MISSING, /, **fields: Any) -> _Capture:
    """Fail if the block publishes such an event, or with no arguments any event."""
    expectation = Expectation(event, data, fields)

    def check(published: list[Event], written: list[Event]) -> None:
        if found := list(filter(expectation.matches, published)):
            label = "event" if str(expectation) == "*" else expectation
            raise AssertionError(
                f"Expected no {label}, but the block published:\n{_listing(found, expectation)}"
            )

    return _Capture("assert_not_published", expectation, check)


def _listing(events: list[Event], expectation: Expectation) -> str:
    lines = []
    for event in events[:_MOST_LISTED]:
        lines.append(f"  {describe_event(event)}")
        lines += [f"    {difference}" for difference in expectation.differences(event)]
    if len(events) > _MOST_LISTED:
        lines.append(f"  and {len(events) - _MOST_LISTED} more")
    return "\n".join(lines)


def _is_payload_of(instance: object, row: Event) -> bool:
    payload = payload_of(row)
    # A class may have no equality of its own.
    return instance == payload or equal(instance, payload)
