"""The last step for every runner: stores results, announces final failures, and counts.

Until a claim's results are stored, it also renews that claim's lease. Subscribers take turns, each with one
bounded piece of its results, and nothing that goes wrong with one subscriber's piece holds up another's.
"""

import logging
import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from itertools import chain
from operator import itemgetter
from traceback import clear_frames
from typing import TypeAlias
from uuid import UUID

from django.db import Error as DatabaseFault

from django_domain_events import clocks
from django_domain_events.backends import drivers, errors
from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.conf import get_settings
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.failures import chain_of, describe_error
from django_domain_events.handling import reporting
from django_domain_events.handling.early_stops import EarlyStops
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.handling.pending_results import HeldClaim, PendingResults, Piece, is_mass_failure
from django_domain_events.handling.renewal import renew_if_due
from django_domain_events.handling.stats import StatsBuffer
from django_domain_events.handling.storing import LockWait, RefusedTogether, Stored, SubscriberLocked, store
from django_domain_events.queue.breakers.changes import BreakerChange
from django_domain_events.queue.claims import Claim, Clock
from django_domain_events.signals import delivery_failed

logger = logging.getLogger("django_domain_events")

#: Returns False if it has no room for this failure, and should be offered it again.
Announce: TypeAlias = Callable[[Claim, Result], bool]

_TICK_SECONDS, _SHORT_TICK_SECONDS, _STATS_SECONDS = 0.05, 0.005, 2
# A step waits this long for a subscriber's lock, and then comes back to it.
_LOCK_STEP_SECONDS = 0.005
# A mass failure makes way for other subscribers until they have had no result for this long.
_ACTIVE_SECONDS = 2


def announce_here(claim: Claim, result: Result) -> bool:
    reporting.send_failed(claim.subscriber, result, claim.now)
    return True


class Completer:
    """A worker calls `step` on a thread of its own. Others call `finish`, which stores everything now.

    One other thread may call `hold`, and any may call `add` and `release_if_stopped`. They store nothing.
    """

    def __init__(
        self,
        db: Backend,
        *,
        announce: Announce = announce_here,
        announce_change: Callable[[Subscriber, BreakerChange], None] = lambda _, change: change.send(),
        clock: Clock = clocks.monotonic,
    ) -> None:
        #: Set to ask for a `step` before the next tick.
        self.wakeup = threading.Event()
        #: Called when some of a claim's deliveries need nothing more.
        self.on_acknowledged: Callable[[Claim], None] = lambda claim: None
        #: Called once results of groups' members are stored, with each group's `then_uuid`.
        self.on_members_stored: Callable[[set[UUID]], None] = lambda uuids: None
        #: True once the steps that follow `close` have stored everything.
        self.is_closed = self._closing = False
        self._db, self._announce, self._clock = db, announce, clock
        self._announce_change, self._early_stops = announce_change, EarlyStops()
        self._inbox: deque[tuple[Claim, Sequence[Result] | None]] = deque()
        self._held: dict[Claim, HeldClaim] = {}
        # The same claims, by subscriber. The one whose turn was longest ago comes first.
        self._pending: defaultdict[Subscriber, PendingResults] = defaultdict(PendingResults)
        # Deliveries and bytes, by subscriber and under None in all. Each counter has one writing thread.
        self._claimed: Counter[Subscriber | None] = Counter()
        self._acknowledged: Counter[Subscriber | None] = Counter()
        self._claimed_bytes: Counter[Subscriber | None] = Counter()
        self._freed_bytes: Counter[Subscriber | None] = Counter()
        self._result_bytes: Counter[Subscriber | None] = Counter()
        self._last_healthy: Subscriber | None = None
        self._oldest_renewal, self._last_healthy_at = math.inf, -math.inf
        self._stats, self._stats_flushed_at = StatsBuffer(), clock()

    def unacknowledged(self, subscriber: Subscriber | None = None) -> int:
        """How many held deliveries, of one subscriber or of all, have no stored result yet."""
        return self._claimed[subscriber] - self._acknowledged[subscriber]

    def unacknowledged_bytes(self, subscriber: Subscriber | None = None) -> int:
        """The size of the claims, of one subscriber or of all, that are still held, with their errors."""
        claims = self._claimed_bytes[subscriber] - self._freed_bytes[subscriber]
        return claims + self._result_bytes[subscriber]

    def has_acknowledged_any(self) -> bool:
        return self._acknowledged[None] > 0

    def leases_are_fresh(self) -> bool:
        """False when renewals lag so far that a lease of this worker's own may look expired."""
        return self._clock() - self._oldest_renewal < get_settings().lease * 0.8

    def hold(self, claim: Claim) -> None:
        """Expect a result for each of this claim's deliveries."""
        _count(self._claimed, claim, sum(map(len, claim.calls)))
        _count(self._claimed_bytes, claim, claim.size)
        self._inbox.append((claim, None))

    def add(self, claim: Claim, results: Sequence[Result]) -> None:
        for result in results:
            if claim.policy.has_breaker or result.hold_seconds:
                result.ended_at = claim.now().timestamp()
                self._early_stops.note(claim, result)
        self._inbox.append((claim, results))

    def release_if_stopped(self, claim: Claim, call: Sequence[ClaimedDelivery]) -> bool:
        """Ask before each call. It is given back if a breaker has opened or a hold begun since its claim."""
        if is_stopped := self._early_stops.stops(claim, call):
            self._inbox.append((claim, [Result(row, Outcome.RELEASED, False) for row in call]))
        return is_stopped

    def close(self) -> None:
        """Make the next steps store all that there is."""
        self._closing = True
        self.wakeup.set()

    def step(self) -> float:
        """Store some of the results that should not wait longer. Returns the seconds until the next step."""
        closing = self._closing
        self.renew_leases()
        started = self._clock()
        gathered_by = math.inf if closing else started
        ready = [
            subscriber
            for subscriber, pending in self._pending.items()
            if (closing or pending.paused_until <= started) and pending.ready(gathered_by)
        ]
        ready = [each for each in ready if self._pending[each].gives_way_until <= started] or ready
        turns = [(self._pending[subscriber].has_failures(), subscriber) for subscriber in ready]
        for has_failures, subscriber in sorted(turns, key=itemgetter(0)):
            pending = self._pending[subscriber] = self._pending.pop(subscriber)
            self._take_turn(pending, pending.take_piece(gathered_by))
            self.renew_leases()
            # Failures cost more. The next step goes on with them, after any successes that have come since.
            if has_failures and self._clock() - started > _TICK_SECONDS:
                break
        for held in [held for held in self._held.values() if held.unannounced]:
            self._acknowledge(held, [], gives_up_announcing=closing)
        if closing or started - self._stats_flushed_at > _STATS_SECONDS:
            # Set first, or statistics that cannot be stored would make every step raise.
            self._stats_flushed_at = self._clock()
            self._stats.flush(self._db)
        self.is_closed = closing and not any(held.results for held in self._held.values())
        return self._seconds_to_wait(gathered_by)

    def finish(self) -> list[Result]:
        """Store every result now, and return the stored ones. Waits for locked rows while their lease lasts.

        After a database error it can be called again, and carries on.
        """
        self._read_inbox()
        saved = []
        for pending in list(self._pending.values()):
            while piece := pending.take_piece(math.inf):
                stored = self._store(pending, piece, LockWait())
                saved += [result for part in stored.values() for result in part.saved]
                if _all_locked(piece, stored):
                    if all(claim.age() >= claim.lease.seconds for claim in piece):
                        break
                    time.sleep(_TICK_SECONDS)
        try:
            self._stats.flush(self._db)
        except DatabaseFault as error:
            reporting.warn_rarely(
                f"Some attempts are missing from the statistics. {describe_error(error).summary}"
            )
        return saved

    def renew_leases(self) -> None:
        self._read_inbox()
        lease = get_settings().lease
        self._oldest_renewal = min((held.renewed_at for held in self._held.values()), default=math.inf)
        if self._clock() - self._oldest_renewal > lease / 3:
            for held in self._held.values():
                renew_if_due(held, self._clock(), lease)

    def _read_inbox(self) -> None:
        arrived: defaultdict[Claim, list[Result]] = defaultdict(list)
        for _ in range(len(self._inbox)):
            claim, results = self._inbox.popleft()
            if results is None:
                held = self._held[claim] = HeldClaim(claim)
                self._pending[claim.subscriber].claims[claim] = held
            else:
                arrived[claim] += results
        for claim in filter(self._held.__contains__, arrived):
            _count(self._result_bytes, claim, self._held[claim].add(arrived[claim]))

    def _seconds_to_wait(self, gathered_by: float) -> float:
        # Waking this thread for each claim would delay the handler's start, so it ticks even when idle.
        tick = _SHORT_TICK_SECONDS if any(held.unannounced for held in self._held.values()) else _TICK_SECONDS
        ready_at = [pending.paused_until for pending in self._pending.values() if pending.ready(gathered_by)]
        return max(min(tick, min(ready_at, default=math.inf) - self._clock()), 0)

    def _take_turn(self, pending: PendingResults, piece: Piece) -> None:
        started = self._clock()
        lock_wait = LockWait(_LOCK_STEP_SECONDS, so_far=max(started - pending.locked_out_since, 0))
        subscriber = next(iter(piece)).subscriber
        try:
            stored = self._store(pending, piece, lock_wait)
        except SubscriberLocked:
            pending.locked_out_since = min(pending.locked_out_since, started)
            pending.paused_until = self._clock() + _LOCK_STEP_SECONDS
        except Exception as error:
            if _concerns_everyone(error):
                raise
            pending.shrink(piece)
            pending.note_error(self._clock(), self._clock() - started)
            drivers.disconnect(self._db.connection)
            # A deadlock is over at the next try.
            if pending.errors > 1:
                name, summary = subscriber.name, describe_error(error).summary
                reporting.warn_rarely(f"Some results of {name} cannot be stored. Trying again. {summary}")
        else:
            now = self._clock()
            if now - started > _TICK_SECONDS:
                # A turn stores only a few claims, so the others need as much time, not just as many turns.
                pending.gives_way_until = now + (now - started)
            if _all_locked(piece, stored):
                pending.paused_until = now + _TICK_SECONDS
            elif not is_mass_failure(piece):
                self._last_healthy, self._last_healthy_at = subscriber, now
            elif self._last_healthy is not subscriber and now - self._last_healthy_at < _ACTIVE_SECONDS:
                pending.make_way(now, now - started)

    def _store(self, pending: PendingResults, piece: Piece, lock_wait: LockWait) -> dict[Claim, Stored]:
        """Puts back whatever it could not store."""
        try:
            stored = store(piece, lock_wait)
        except RefusedTogether:
            pending.put_back(piece)
            pending.shrink(piece)
            return {}
        except BaseException:
            pending.put_back(piece)
            raise
        pending.put_back({claim: part.locked for claim, part in stored.items()})
        pending.note_stored()
        first = next(iter(piece))
        changes, stopped = stored[first].recorded or ((), ())
        self._early_stops.stored(first, chain.from_iterable(piece.values()), stopped)
        for claim, part in stored.items():
            self._complete(self._held[claim], part)
        for change in changes:
            change.log()
            self._announce_change(first.subscriber, change)
        return stored

    def _complete(self, held: HeldClaim, stored: Stored) -> None:
        held.note_stored(self._clock())
        self._stats.add(held.claim, stored.saved)
        held.claim.has_continued |= any(result.next_step for result in stored.saved)
        if groups := {uuid for result in stored.saved if (uuid := result.delivery.then_uuid)}:
            self.on_members_stored(groups)
        if lost := [result for result in stored.lost if result.delivery.id in held.unacknowledged]:
            logger.warning(
                "Dropped %d late results of %s: the lease had run out, and those deliveries were taken over.",
                len(lost),
                held.claim.subscriber.name,
            )
        done, failed = stored.saved, []
        if delivery_failed.receivers:
            failed = [result for result in done if result.is_final_failure]
            done = [result for result in done if not result.is_final_failure]
        held.unannounced += failed
        self._acknowledge(held, [*done, *lost, *stored.refused])
        # A handler's variables may be huge, so failures that wait for the announcer keep only the traceback.
        for result in failed[::-1][: len(held.unannounced)]:
            for error in chain_of(result.error):
                clear_frames(error.__traceback__)

    def _acknowledge(self, held: HeldClaim, done: list[Result], *, gives_up_announcing: bool = False) -> None:
        """A failure counts as unacknowledged until the announcer takes it, which slows its subscriber."""
        claim = held.claim
        while held.unannounced and self._announce(claim, held.unannounced[0]):
            done.append(held.unannounced.popleft())
        if held.unannounced and gives_up_announcing:
            message = "%d failures of %s are stored without delivery_failed, whose receivers were too slow."
            logger.warning(message, len(held.unannounced), claim.subscriber.name)
            done += held.unannounced
            held.unannounced.clear()
        if not done:
            return
        ids = held.unacknowledged.intersection([result.delivery.id for result in done])
        held.unacknowledged -= ids
        _count(self._result_bytes, claim, -held.forget(done))
        if not held.unacknowledged:
            pending = self._pending[claim.subscriber]
            del self._held[claim], pending.claims[claim]
            if not pending.claims:
                del self._pending[claim.subscriber]
            _count(self._freed_bytes, claim, claim.size)
        _count(self._acknowledged, claim, len(ids))
        self.on_acknowledged(claim)


def _count(counter: Counter[Subscriber | None], claim: Claim, amount: int) -> None:
    counter[claim.subscriber] += amount
    counter[None] += amount


def _all_locked(piece: Piece, stored: dict[Claim, Stored]) -> bool:
    return bool(stored) and all(len(part.locked) == len(piece[claim]) for claim, part in stored.items())


def _concerns_everyone(error: Exception) -> bool:
    return (
        errors.means_connection_lost(error) or errors.means_read_only(error) or errors.waited_for_lock(error)
    )
