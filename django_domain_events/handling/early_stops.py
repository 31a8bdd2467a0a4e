"""Keeps a worker from starting the calls that it has claimed ahead, once a breaker opens or a hold begins.

Gates stop new claims, but only after the results are stored. A claim may hold hundreds of calls, and a
handler whose partner refuses connections would get through them all before that.
"""

import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling.outcomes import Result, is_handlers_success
from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.queue.claims import Claim

#: One of a subscriber's partitions, or with None the whole subscriber.
_Scope: TypeAlias = tuple[Subscriber, int | None]

_MOST_REMEMBERED = 10_000
# Runners give back the calls that have not started soon after their claim, so an older stop concerns none.
_STOP_SECONDS = 2
# A stop that awaits a result ends after this long, even if that result is never stored.
_UNCONFIRMED_SECONDS = 1


class _Stop(NamedTuple):
    #: It concerns the claims that were made before this time.
    until: float
    #: Storing this result will show whether the stop is real. None once the database has confirmed it.
    awaits: Result | None = None


class EarlyStops:
    """One completer's. Any thread may call it. What it knows only saves calls: the database decides."""

    def __init__(self) -> None:
        # Guards all changes.
        self._lock = threading.Lock()
        # The partition of each failure since the last success, or since the last stop.
        self._failures: dict[_Scope, list[int]] = {}
        self._stops: dict[_Scope, _Stop] = {}

    def stops(self, claim: Claim, call: Sequence[ClaimedDelivery]) -> bool:
        if not (stops := self._stops):
            return False
        found = [stops.get((claim.subscriber, key)) for key in (None, call[0].partition)]
        return any(stop and claim.started < stop.until for stop in found)

    def note(self, claim: Claim, result: Result) -> None:
        """A call has ended. Marks the result as urgent if it may change a breaker or a hold."""
        subscriber, declared = claim.subscriber, claim.policy.breakers
        key = result.delivery.partition
        with self._lock:
            if result.hold_seconds:
                self._stop(claim, None if key == SHARED_PARTITION else key, result)
                result.is_urgent = True
            for counted_in, breaker in ((None, declared.own), (key, declared.of_partitions)):
                if breaker and result.failed_call:
                    self._note_failure(claim, counted_in, key, breaker.failures, result)
                elif (subscriber, counted_in) in self._failures and is_handlers_success(claim, result):
                    # Stored late, it would let the failures before it and after it add up.
                    del self._failures[subscriber, counted_in]
                    result.is_urgent = True

    def stored(self, claim: Claim, results: Iterable[Result], stopped: Sequence[int | None]) -> None:
        """After a try to store these results, which found these partitions, or None, to be stopped."""
        if not (stopped or self._stops):
            return
        now, tried = claim.clock(), set(results)
        with self._lock:
            kept = {
                scope: stop
                for scope, stop in self._stops.items()
                if stop.awaits not in tried and now - stop.until < _STOP_SECONDS
            }
            self._stops = kept | {(claim.subscriber, key): _Stop(now) for key in stopped}

    def _note_failure(
        self, claim: Claim, counted_in: int | None, key: int, most: int, result: Result
    ) -> None:
        result.is_urgent = True
        if len(self._failures) >= _MOST_REMEMBERED:
            self._failures.clear()
        keys = self._failures.setdefault((claim.subscriber, counted_in), [])
        keys.append(key)
        if len(keys) >= most:
            # The failures of one partition alone must not cost the others their turns.
            self._stop(claim, None if len(set(keys)) > 1 else key, result)
            keys.clear()

    def _stop(self, claim: Claim, key: int | None, result: Result) -> None:
        self._stops[claim.subscriber, key] = _Stop(claim.clock() + _UNCONFIRMED_SECONDS, result)
