"""When a failed delivery runs again, and when it stops."""

import random
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Self, TypeAlias

from django_domain_events import clocks
from django_domain_events.conf import must_be, read_count
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.durations import ONE_YEAR, After, Duration, describe, parse_after, to_seconds

ErrorClasses: TypeAlias = type[BaseException] | Iterable[type[BaseException]]


class Default(str):
    """Marks a default, to tell an argument that was left out from one that was given the same value."""


_DEFAULT_MAX_DELAY = Default("6 minutes")
# If a project seeded the `random` module's shared generator, every worker would retry in step. So use one
# that cannot be seeded.
_random = random.SystemRandom()


@dataclass(frozen=True, init=False)
class RetryPolicy:
    """Exponential backoff with limits. Durations are kept as seconds; None turns a limit off.

    `max_delay` is 6 minutes unless it is given, or `initial_delay` is longer.
    """

    initial_delay: float
    multiplier: float
    max_delay: float
    max_attempts: int | None
    max_age: float | None
    max_timeouts: int | None
    jitter: float
    give_up_on: tuple[type[BaseException], ...]

    def __init__(
        self,
        initial_delay: Duration = "5 seconds",
        multiplier: float = 2,
        max_delay: Duration | None = _DEFAULT_MAX_DELAY,
        max_attempts: int | None = None,
        max_age: Duration | None = "14 days",
        max_timeouts: int | None = 10,
        jitter: float = 0.1,
        give_up_on: ErrorClasses = (),
    ) -> None:
        with declaring("RetryPolicy"):
            first_delay = to_seconds(initial_delay, "initial_delay", allow_zero=True)
            if max_delay is None:
                max_delay = ONE_YEAR
            elif max_delay is _DEFAULT_MAX_DELAY:
                max_delay = max(first_delay, to_seconds(max_delay, "max_delay"))
            vars(self).update(
                initial_delay=first_delay,
                multiplier=_read_number(multiplier, "multiplier", 1, 1000),
                max_delay=to_seconds(max_delay, "max_delay", allow_zero=True),
                max_attempts=None if max_attempts is None else read_count(max_attempts, "max_attempts"),
                max_age=None if max_age is None else to_seconds(max_age, "max_age", limit=None),
                max_timeouts=None if max_timeouts is None else read_count(max_timeouts, "max_timeouts"),
                jitter=_read_number(jitter, "jitter", 0, 1),
                give_up_on=_read_error_classes(give_up_on),
            )

    @classmethod
    def fixed(
        cls,
        delay: Duration,
        *,
        max_attempts: int | None = None,
        max_age: Duration | None = "14 days",
        max_timeouts: int | None = 10,
        jitter: float = 0.1,
        give_up_on: ErrorClasses = (),
    ) -> Self:
        """The same delay before every retry."""
        with declaring("RetryPolicy.fixed"):
            seconds = to_seconds(delay, "delay", allow_zero=True)
        return cls(seconds, 1, seconds, max_attempts, max_age, max_timeouts, jitter, give_up_on)

    def _wait_after(self, *, error: BaseException, failures: int, timeouts: int, age: float) -> float | None:
        """Seconds until the next attempt, or None to fail for good.

        `failures` and `timeouts` (in a row) include this attempt. `age` is the seconds since the first
        failure or RetryLater.
        """
        if (
            isinstance(error, self.give_up_on)
            or (self.max_attempts is not None and failures >= self.max_attempts)
            or (self.max_timeouts is not None and timeouts >= self.max_timeouts)
            or self._is_expired(age)
        ):
            return None
        return self._backoff(failures) * _random.uniform(1 - self.jitter, 1 + self.jitter)

    def _is_expired(self, age: float) -> bool:
        return self.max_age is not None and age >= self.max_age

    def _backoff(self, failures: int) -> float:
        delay = self.initial_delay
        if delay and self.multiplier > 1:
            try:
                delay *= self.multiplier ** max(failures - 1, 0)
            except OverflowError:
                return self.max_delay
        return min(delay, self.max_delay)


class RetryLater(Exception):
    """Raise in a handler to run again after a duration or at a moment, without using up an attempt."""

    def __init__(self, after: After) -> None:
        super().__init__(after)
        wait = parse_after(after)
        if isinstance(wait, datetime):
            wait = max((wait - clocks.now()).total_seconds(), 0.0)
        self.seconds: float = wait

    def __str__(self) -> str:
        return f"retry in {describe(self.seconds)}"


class BackOff(RetryLater):
    """A RetryLater that also holds the delivery's partition until then, or its subscriber if it has none."""

    def __str__(self) -> str:
        return f"back off for {describe(self.seconds)}"


def _read_number(value: object, what: str, lowest: int, highest: int) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
        raise must_be(what, f"a number from {lowest} to {highest}", value)
    return float(value)


def _read_error_classes(value: object) -> tuple[type[BaseException], ...]:
    classes = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(item, type) and issubclass(item, BaseException) for item in classes):
        raise must_be("give_up_on", "an exception class or a list of them", value)
    return classes
