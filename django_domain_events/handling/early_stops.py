"""Keeps a worker from starting the calls that it has claimed ahead, once a breaker opens or a hold begins.

Gates stop new claims, but only after the results are stored. A claim may hold hundreds of calls, and a
handler whose partner refuses connections would get through them all before that.
"""

import threading
from collections.abc import Iterable, Sequence
from typing import TypeAlias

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


class EarlyStops:
    """One completer's. Any thread may call it. What it knows only saves calls: the database decides."""

    def __init__(self) -> None:
        # Guards all changes.
        self._lock = threading.Lock()
        # The partition of each failure since the last success, or since the last stop.
        self._failures: dict[_Scope, list[int]] = {}
        # Stopped until this result is stored, which shows whether the stop lasts.
        self._undecided: dict[_Scope, Result] = {}
        # Stopped for the claims that were made before this time.
        self._stopped_at: dict[_Scope, float] = {}

    def stops(self, claim: Claim, call: Sequence[ClaimedDelivery]) -> bool:
        if not (self._undecided or self._stopped_at):
            return False
        scopes = [(claim.subscriber, key) for key in (None, call[0].partition_key or SHARED_PARTITION)]
        return any(
            scope in self._undecided or claim.started < self._stopped_at.get(scope, claim.started)
            for scope in scopes
        )

    def note(self, claim: Claim, result: Result) -> None:
        """A call has ended. Marks the result as urgent if it may change a breaker or a hold."""
        subscriber, policy = claim.subscriber, claim.policy
        key = result.delivery.partition_key or SHARED_PARTITION
        with self._lock:
            if result.hold_seconds:
                self._undecided[subscriber, None if key == SHARED_PARTITION else key] = result
                result.is_urgent = True
            for counted_in, breaker in ((None, policy.own_breaker), (key, policy.partition_breaker)):
                if breaker and result.failed_call:
                    self._note_failure((subscriber, counted_in), key, breaker.failures, result)
                elif (subscriber, counted_in) in self._failures and is_handlers_success(claim, result):
                    # Stored late, it would let the failures before it and after it add up.
                    del self._failures[subscriber, counted_in]
                    result.is_urgent = True

    def stored(self, claim: Claim, results: Iterable[Result], stopped: Sequence[int | None]) -> None:
        """After a try to store these results, which found these partitions, or None, to be stopped."""
        if not (stopped or self._undecided or self._stopped_at):
            return
        now, tried = claim.clock(), set(results)
        with self._lock:
            recent = {scope: at for scope, at in self._stopped_at.items() if now - at < _STOP_SECONDS}
            self._stopped_at = recent | {(claim.subscriber, key): now for key in stopped}
            self._undecided = {scope: each for scope, each in self._undecided.items() if each not in tried}

    def _note_failure(self, scope: _Scope, key: int, most: int, result: Result) -> None:
        result.is_urgent = True
        if len(self._failures) >= _MOST_REMEMBERED:
            self._failures.clear()
        keys = self._failures.setdefault(scope, [])
        keys.append(key)
        if len(keys) >= most:
            # The failures of one partition alone must not cost the others their turns.
            self._undecided[scope if len(set(keys)) > 1 else (scope[0], key)] = result
            keys.clear()
