"""Changes a breaker, or a hold, by what came of one call. It reads no clock and no database."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import NamedTuple

from django_domain_events.declarations.subscribers.breakers import CircuitBreaker
from django_domain_events.queue.breakers.state import (
    BreakerState,
    CountedFailure,
    close_breaker,
    seconds_held,
)
from django_domain_events.queue.usage import Usage


class Ending(NamedTuple):
    """How one delivery's turn has ended."""

    id: int
    partition_key: int
    #: For a partition's state, where operators read it.
    partition_text: str | None
    tenant: str | None
    #: In epoch seconds.
    ended_at: float
    has_succeeded: bool
    #: If it stands for a failure that breakers count: all the deliveries of its call.
    failed_call: Sequence[int]
    #: What its `BackOff` has asked for.
    hold_seconds: float


def hold(usage: Usage, seconds: float) -> None:
    """A shorter hold does not cut a longer one short."""
    if seconds > seconds_held(usage.state, usage.now):
        usage.set_usage(held_until=usage.now + timedelta(seconds=seconds))


def count(
    usage: Usage, breaker: CircuitBreaker, endings: Sequence[Ending], may_open: Callable[[set[int]], bool]
) -> None:
    """The endings come in order of time. `may_open` is given the partitions in which the failures were."""
    stored = BreakerState.of(usage.state)
    if usage.state.breaker_open_until is not None:
        # The other calls began before it opened, so they say nothing of the present.
        for ending in endings:
            if ending.id == stored.probe_id:
                _end_probe(usage, breaker, stored, ending)
        return
    failed = stored.failed
    for ending in endings:
        if ending.failed_call:
            failed = _with_failure(failed, ending)
        elif ending.has_succeeded and failed:
            # A worker gathers successes before it stores them, so later failures may be here already.
            failed = [each for each in failed if each.ended_at > ending.ended_at]
    if failed == stored.failed:
        return
    stored.failed = failed[-breaker.failures :]
    if len(failed) >= breaker.failures and may_open({each.partition_key for each in failed}):
        stored.failed, stored.opened_at = [], usage.now.timestamp()
        _start_cooldown(usage, stored, breaker.cooldown)
    else:
        usage.set_usage(breaker_state=stored.as_json())


def _with_failure(failed: list[CountedFailure], ending: Ending) -> list[CountedFailure]:
    """A failure takes the place of the earlier ones that the same bad event may have caused."""
    ids = set(ending.failed_call)
    others = [each for each in failed if ids.isdisjoint(each.ids)]
    return [*others, CountedFailure(sorted(ids), ending.partition_key, ending.ended_at)]


def _end_probe(usage: Usage, breaker: CircuitBreaker, stored: BreakerState, ending: Ending) -> None:
    stored.probe_id = None
    if ending.has_succeeded:
        close_breaker(usage)
    elif ending.failed_call:
        _start_cooldown(usage, stored, min(max(stored.cooldown * 2, breaker.cooldown), breaker.max_cooldown))
    else:
        usage.set_usage(breaker_state=stored.as_json())


def _start_cooldown(usage: Usage, stored: BreakerState, seconds: float) -> None:
    stored.cooldown = seconds
    usage.set_usage(breaker_open_until=usage.now + timedelta(seconds=seconds), breaker_state=stored.as_json())
