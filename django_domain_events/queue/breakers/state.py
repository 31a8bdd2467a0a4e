"""What a subscriber's or a partition's state holds of its breaker."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

import msgspec

from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.usage import Usage
from django_domain_events.timezones import as_utc

_MOST_PERIODS = 20


class CountedFailure(msgspec.Struct, array_like=True):
    """A failed call. If it was a batch, at least one of its deliveries fails."""

    ids: list[int]
    partition_key: int
    ended_at: float


class BreakerState(msgspec.Struct, omit_defaults=True):
    """The column `breaker_state`. Times are epoch seconds."""

    #: While it is closed: the failures since the last success. No delivery is in two of them.
    failed: list[CountedFailure] = []
    #: While it is open: since when, the length of the present cooldown, and its latest probe's delivery.
    opened_at: float = 0
    cooldown: float = 0
    probe_id: int | None = None
    #: The start and the end of each earlier time that it was open. `max_age` leaves these out.
    periods: list[tuple[float, float]] = []

    @classmethod
    def of(cls, state: LimitState) -> "BreakerState":
        return msgspec.convert(state.breaker_state or {}, cls)

    def as_json(self) -> dict[str, Any] | None:
        return msgspec.to_builtins(self) or None

    def moved_back(self, seconds: float) -> "BreakerState":
        """For a test that lets time pass. The times of calls stay, since they only put calls in order."""
        periods = [(start - seconds, end - seconds) for start, end in self.periods]
        opened_at = self.opened_at and self.opened_at - seconds
        return msgspec.structs.replace(self, opened_at=opened_at, periods=periods)


class OpenBreaker(NamedTuple):
    opened_at: datetime
    #: When the cooldown ends.
    probe_at: datetime
    #: In seconds. It doubles with each probe that fails.
    cooldown: float
    #: The cooldown is over: a probe is running, or the next due delivery will be one.
    is_probing: bool


def describe_breaker(state: LimitState, now: datetime) -> OpenBreaker | None:
    """None while it is closed."""
    if state.breaker_open_until is None:
        return None
    stored, probe_at = BreakerState.of(state), as_utc(state.breaker_open_until)
    opened_at = datetime.fromtimestamp(stored.opened_at, UTC) if stored.opened_at else probe_at
    return OpenBreaker(opened_at, probe_at, stored.cooldown, probe_at <= now)


def seconds_held(state: LimitState, now: datetime) -> float:
    """What is left of the hold that a `BackOff` has asked for."""
    return _seconds_until(state.held_until, now)


def seconds_to_probe(state: LimitState, now: datetime) -> float:
    """What is left of an open breaker's cooldown."""
    return _seconds_until(state.breaker_open_until, now)


def open_periods(state: LimitState, now: datetime) -> list[tuple[float, float]]:
    """The start and the end of each time that it was open, up to now."""
    stored = BreakerState.of(state)
    is_open = state.breaker_open_until and stored.opened_at
    return [*stored.periods, (stored.opened_at, now.timestamp())] if is_open else stored.periods


def close_breaker(usage: Usage) -> None:
    periods = open_periods(usage.state, usage.now)
    if len(periods) > _MOST_PERIODS:
        # The two oldest become one of the same total length. No delivery's age grows by that.
        (first_start, first_end), (start, end), *later = periods
        periods = [(start - (first_end - first_start), end), *later]
    usage.set_usage(breaker_open_until=None, breaker_state=BreakerState(periods=periods).as_json())


def _seconds_until(moment: datetime | None, now: datetime) -> float:
    return max((as_utc(moment) - now).total_seconds(), 0) if moment else 0
