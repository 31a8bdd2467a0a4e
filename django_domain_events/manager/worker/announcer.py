"""Sends the completer's signals from threads of its own, so that a slow receiver delays no result or renewal.

Each subscriber's failures and breaker changes are announced in order, one at a time. Subscribers take turns.
"""

import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from django_domain_events.backends.drivers import disconnect_all
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.handling import reporting
from django_domain_events.handling.completer import announce_here
from django_domain_events.handling.outcomes import Result
from django_domain_events.queue.breakers.changes import BreakerChange
from django_domain_events.queue.claims import Claim, Clock

_MOST_THREADS = 4
# For each subscriber. A failure keeps its handler's variables alive, and with them its whole claim.
_MOST_WAITING, _MOST_CLAIM_BYTES = 50, 2 * 1024 * 1024
# A slow receiver slows its subscriber down. One that has hung for this long must not stop it for good.
_HUNG_SECONDS = 10
_MOST_CHANGES = 10_000


@dataclass(slots=True)
class _Queue:
    progress_at: float
    failures: deque[tuple[Claim, Result]] = field(default_factory=deque)
    changes: deque[BreakerChange] = field(default_factory=deque)

    def has_room_for(self, claim: Claim) -> bool:
        claims = {claim for claim, _ in self.failures}
        is_small = claim in claims or sum(each.size for each in claims) < _MOST_CLAIM_BYTES
        return is_small and len(self.failures) < _MOST_WAITING


class Announcer:
    def __init__(self, clock: Clock = time.monotonic) -> None:
        self._clock = clock
        # Guards all that follows.
        self._lock = threading.Lock()
        self._queues: dict[Subscriber, _Queue] = {}
        # The subscribers that have a queue, and no thread at work on it.
        self._turns: deque[Subscriber] = deque()
        self._threads = 0

    def announce(self, claim: Claim, result: Result) -> bool:
        """Never blocks. False if there is no room for this failure yet."""
        with self._lock:
            queue = self._queue_of(claim.subscriber)
            if queue.has_room_for(claim):
                queue.failures.append((claim, result))
                self._add_thread_if_needed()
                return True
            if self._clock() - queue.progress_at < _HUNG_SECONDS:
                return False
        reporting.warn_rarely(
            f"A receiver of delivery_failed has not returned for {_HUNG_SECONDS} s, so some failures of "
            f"{claim.subscriber.name} are stored without that signal."
        )
        return True

    def announce_change(self, subscriber: Subscriber, change: BreakerChange) -> None:
        """Never blocks."""
        with self._lock:
            if len(changes := self._queue_of(subscriber).changes) < _MOST_CHANGES:
                changes.append(change)
                self._add_thread_if_needed()
                return
        reporting.warn_rarely(
            f"Receivers are too slow, so some breakers of {subscriber.name} send no signal."
        )

    def is_idle(self) -> bool:
        return not self._queues

    def _queue_of(self, subscriber: Subscriber) -> _Queue:
        if subscriber not in self._queues:
            self._queues[subscriber] = _Queue(self._clock())
            self._turns.append(subscriber)
        return self._queues[subscriber]

    def _add_thread_if_needed(self) -> None:
        if self._threads < min(len(self._queues), _MOST_THREADS):
            # If the system has no thread to give, the next failure tries again.
            with suppress(RuntimeError):
                threading.Thread(target=self._work, name="announcer", daemon=True).start()
                self._threads += 1

    def _work(self) -> None:
        while self._announce_next():
            # A connection that one receiver has broken must not reach the next.
            disconnect_all()

    def _announce_next(self) -> bool:
        with self._lock:
            if not self._turns:
                self._threads -= 1
                return False
            subscriber = self._turns.popleft()
            queue = self._queues[subscriber]
            waiting = queue.changes or queue.failures
            send = queue.changes[0].send if queue.changes else partial(announce_here, *queue.failures[0])
        # The one error of a receiver's that is passed on, since it is usually meant for a handler's runner.
        with suppress(HandlerTimeout):
            send()
        with self._lock:
            waiting.popleft()
            queue.progress_at = self._clock()
            if queue.failures or queue.changes:
                self._turns.append(subscriber)
            else:
                del self._queues[subscriber]
        return True
