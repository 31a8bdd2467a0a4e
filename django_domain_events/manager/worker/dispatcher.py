"""Polls for due work, claims it for the subscriber whose turn it is, and gives each claim to a runner."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimRequest
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling.completer import Completer
from django_domain_events.manager.outages import OutageTracker
from django_domain_events.manager.protocol import Role, WorkerSpec
from django_domain_events.manager.status_file import StatusField, WorkerStatusFile
from django_domain_events.manager.worker.budget import Budget
from django_domain_events.manager.worker.cursors import Cursors
from django_domain_events.manager.worker.fairness import FairScheduler, Turn
from django_domain_events.manager.worker.load import SubscriberLoad
from django_domain_events.manager.worker.poll_timer import PollTimer
from django_domain_events.manager.worker.preparer import prepare_in_background
from django_domain_events.queue.claims import Claim, Clock, claim_due
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.polling import poll
from django_domain_events.queue.stranded import mend_stranded
from django_domain_events.queue.unanswered import release_unanswered
from django_domain_events.runners.base import FreedSlot, Runner

# A subscriber counts as active for this long after its last call.
_ACTIVE_SECONDS = 2
# How often to ask again for a spare slot. Nothing says when a running call turns slow.
_SPARE_SECONDS = 0.05
# With --once, the longest wait for a gate to open.
_ONCE_GATE_SECONDS = 5


class Dispatcher:
    """One thread calls `step`. Others call `notify`, `poll_soon` and the `_on_` methods, to leave word."""

    def __init__(
        self,
        db: Backend,
        spec: WorkerSpec,
        runners: Mapping[Runner, Sequence[Subscriber]],
        completer: Completer,
        status_file: WorkerStatusFile,
        outages: OutageTracker,
        clock: Clock = time.monotonic,
    ) -> None:
        #: Set to ask for a `step` now.
        self.wakeup = threading.Event()
        self.quarantined = frozenset(spec.quarantined)
        #: The subscribers with a suspect due, and when the poll that found it began.
        self.suspects: dict[str, float] = {}
        #: With --once, whether something else in this worker may still make work due.
        self.expects_work: Callable[[], bool] = lambda: False
        #: Hears from each poll when the first stored schedule is due.
        self.on_tick: Callable[[float | None], None] | None = None
        self._db, self._completer, self._status, self._outages = db, completer, status_file, outages
        self._clock, self._role, self._isolated = clock, spec.role, spec.role is Role.ISOLATED
        self._once = spec.options.once
        self._budget = Budget(completer)
        self._schedulers = [
            FairScheduler(
                runner,
                [SubscriberLoad(policy_for(each, remote=runner.remote), self._budget) for each in served],
                spec.spare_slots + (spec.extra_async_slots if runner.is_event_loop else 0),
            )
            for runner, served in runners.items()
            if served
        ]
        self._loads = {load.policy.subscriber: load for each in self._schedulers for load in each.loads}
        self._loads_by_name = {name: load for each, load in self._loads.items() for name in each.names}
        self._freed: deque[FreedSlot] = deque()
        self._acknowledged: deque[Claim] = deque()
        self._notified: deque[str] = deque()
        self._unanswered: ClaimRequest | None = None
        self.polls = PollTimer(spec.options, [each.runner for each in self._schedulers], completer)
        self._cursors = Cursors(db, self.polls, clock, self.poll_soon, once=self._once)
        self.background_polls = self._cursors.background
        self.background_polls.afterwards = self._search_ahead
        completer.on_acknowledged = self._on_acknowledged

    def notify(self, names: Sequence[str] = ()) -> None:
        """Something may be due. Named subscribers are claimed without a poll, to save a round trip."""
        if names and not self._isolated:
            self._notified.extend(names)
            _set(self.wakeup)
        else:
            self._cursors.drop()
            self.poll_soon()

    def poll_soon(self) -> None:
        """Like `notify`, for work that cannot be behind a cursor."""
        self.polls.is_wanted = True
        _set(self.wakeup)

    def step(self) -> float:
        """At most one poll, and one claim for each runner. Returns the seconds until the next step."""
        if self._unanswered:
            self._release_unanswered(self._unanswered)
        now = self._clock()
        self._read_completions(now)
        if self.polls.is_due(now, has_work=self._has_ready_work(now)):
            self._poll()
        if was_notified := bool(self._notified):
            self._read_notifications(now)
        now, claimed = self._clock(), False
        # A suspect's result is stored before the next suspect gets the chance to crash.
        if not (self._isolated and self._completer.unacknowledged()):
            for scheduler in self._schedulers:
                if not (claimed and self._isolated) and (turn := scheduler.next_turn(now)):
                    self._claim(scheduler.runner, turn)
                    claimed = True
        if not claimed:
            return self._seconds_to_wait(now)
        # A poll follows each notification. This short wait lets the handler have the GIL first.
        return 0.001 if was_notified else 0

    def waits(self) -> dict[str, str]:
        """Why this worker leaves subscribers' due work unclaimed, as values of `Wait`. Any thread may ask."""
        now, found = self._clock(), {}
        for scheduler in self._schedulers:
            is_full = scheduler.is_full()
            for load in scheduler.loads:
                if load.due_at and (wait := load.waits_for(now, runner_is_full=is_full)):
                    found[load.policy.subscriber.name] = wait.value
        return found

    def needs_the_gil_often(self) -> bool:
        """Whether several subscribers are active, or one whose claims take several statements.

        Any thread may ask.
        """
        now = self._clock()
        active = [load for load in self._loads.values() if load.was_active_since(now - _ACTIVE_SECONDS)]
        return len(active) > 1 or any(
            load.policy.needs_lock or load.partitions.is_in_use(now) for load in active
        )

    def _is_another_active(self, load: SubscriberLoad) -> bool:
        since = self._clock() - _ACTIVE_SECONDS
        return any(other is not load and other.was_active_since(since) for other in self._loads.values())

    def _release_unanswered(self, request: ClaimRequest) -> None:
        """Tries once, when the database answers. A statement that kept failing would stop all claims."""
        self._db.now()
        self._unanswered, self.polls.is_wanted = None, True
        release_unanswered(self._db, request)

    def _search_ahead(self) -> None:
        """On the thread of the background polls."""
        now = self._db.now()
        for load in self._loads.values():
            for gate in load.policy.gates:
                gate.search_ahead(self._db, now)

    def _on_slot_freed(self, slot: FreedSlot) -> None:
        self._freed.append(slot)
        _set(self._completer.wakeup)
        _set(self.wakeup)

    def _on_acknowledged(self, claim: Claim) -> None:
        self._acknowledged.append(claim)
        self.poll_soon()

    def _on_prepared(self, load: SubscriberLoad) -> None:
        load.is_preparing = False
        self.notify()

    def _read_completions(self, now: float) -> None:
        while self._freed:
            slot = self._freed.popleft()
            self._loads[slot.claim.subscriber].free(slot, now)
        while self._acknowledged:
            claim = self._acknowledged.popleft()
            policy = claim.policy
            self._cursors.rewind(claim)
            self._budget.update(policy.subscriber)
            self._loads[policy.subscriber].end_back_off()
            self.polls.note_work(now)
            if policy.completion_unblocks or claim.has_continued:
                self.polls.hurry()

    def _read_notifications(self, now: float) -> None:
        for _ in range(len(self._notified)):
            load = self._loads_by_name.get(name := self._notified.popleft())
            if load and not load.paused and self._is_mine(load.policy.subscriber):
                load.note_notification(name, now)
        self.polls.is_wanted = True

    def _has_ready_work(self, now: float) -> bool:
        return any(load.is_ready(now) for load in self._loads.values())

    def _seconds_to_wait(self, now: float) -> float:
        """A subscriber that is ready already waits for a slot, and a freed slot sets `wakeup`."""
        ready_at = (load.ready_at() for load in self._loads.values() if load.due_at)
        poll_at = self.polls.next_at(now, has_work=self._has_ready_work(now))
        until = min([poll_at, *(at for at in ready_at if at > now)])
        if any(load.is_ready(now) and load.may_need_a_spare(now) for load in self._loads.values()):
            until = min(until, now + _SPARE_SECONDS)
        return until - now

    def _poll(self) -> None:
        started, was_idle = self._clock(), not self._has_work_in_hand()
        if was_idle and not self._status[StatusField.IDLE_AT]:
            self._status[StatusField.BUSY_AT] = started
        self.polls.is_wanted = False
        try:
            found = poll(self._db, self._loads, self.on_tick, self._cursors.poll)
        except Exception:
            self.polls.is_wanted = True
            raise
        now = self._clock()
        self.polls.polled(started, now)

        for subscriber, work in found.items():
            load, due_in = self._loads[subscriber], work.suspects if self._isolated else work.regular
            load.paused = work.paused
            load.due_at = {name: now + wait for name, wait in due_in.items() if self._is_mine(subscriber)}
            in_partitions = work.in_partitions.values() if load.due_at and not self._isolated else ()
            load.partitions.due_at = now + min(in_partitions, default=math.inf)
            load.had_caught_up |= not load.is_due(now)
        self.suspects = {
            subscriber.name: started
            for subscriber, work in found.items()
            if work.suspects and min(work.suspects.values()) <= 0
        }
        if self.suspects:
            self._status[StatusField.SUSPECT_SEEN_AT] = now
        has_work = any(load.has_work_within(_ONCE_GATE_SECONDS, now) for load in self._loads.values())
        if not was_idle or has_work or self._unblocks_before_exit():
            self._show_busy()
        else:
            # Just after BUSY_AT, which the supervisor compares it with.
            self._status[StatusField.IDLE_AT] = started + 1e-6

    def _unblocks_before_exit(self) -> bool:
        """With --once, no later chore would find a delivery that this worker's last steps have stranded."""
        is_becoming_idle = self._once and not self._status[StatusField.IDLE_AT]
        return is_becoming_idle and mend_stranded(self._db, list(self._loads)).unblocked > 0

    def _has_work_in_hand(self) -> bool:
        runners_have_work = any(each.runner.has_work() for each in self._schedulers)
        is_preparing = any(load.is_preparing for load in self._loads.values())
        return bool(
            self._completer.unacknowledged() or runners_have_work or is_preparing or self.expects_work()
        )

    def _show_busy(self) -> None:
        self._status[StatusField.IDLE_AT] = 0
        self._status[StatusField.BUSY_AT] = self._clock()

    def _is_mine(self, subscriber: Subscriber) -> bool:
        """A quarantined subscriber belongs to a quarantine worker, and any suspect to an isolated one."""
        return self._isolated or (subscriber.name in self.quarantined) == (self._role is Role.QUARANTINE)

    def _claim(self, runner: Runner, turn: Turn) -> None:
        load, slots, calls, is_spare, further_calls = turn
        self._show_busy()
        started = self._clock()
        name = load.choose_name(started)
        request = ClaimRequest(
            name,
            runner.lease_for(load.policy, may_block_heartbeat=self._isolated),
            calls=1 if self._isolated or load.claim_errors else calls,
            max_bytes=load.bytes_to_claim(),
            concurrent=runner.concurrent,
            followers=0 if self._isolated or runner.remote else load.prefetch.followers(),
            isolated=self._isolated,
            rescue_expired=not self._outages.recently_failed() and self._completer.leases_are_fresh(),
            resume_after=None if self._isolated else self._cursors.get(name),
            partitions=load.partition_use(started, is_spare=is_spare, further_calls=further_calls),
        )
        try:
            claim = claim_due(self._db, load.policy, request, self._clock)
        except Exception:
            self._unanswered = request
            load.claim_raised(self._clock() - started, self._clock())
            raise
        finally:
            load.charge(self._clock() - started)
        claim.slots = min(slots, claim.slots)
        claim.size_is_guess = len(claim.calls) > slots and not load.prefetch.seconds_per_call
        load.partitions.claimed(claim, self._clock(), concurrent=runner.concurrent)
        has_more = len(claim.calls) >= request.calls or claim.was_cut_short
        load.claim_errors, load.had_caught_up = 0, not has_more and claim.try_again_in != 0
        if not has_more:
            del load.due_at[name]
            self.polls.is_wanted = True
        if claim.preparation:
            load.is_preparing = True
            prepare_in_background(
                self._db, claim.subscriber, claim.preparation, partial(self._on_prepared, load)
            )
        elif claim.calls:
            self.polls.note_work(started)
            load.start(claim, self._clock())
        else:
            load.found_nothing(claim, self._clock())
        if claim.was_cut_short and claim.try_again_in == 0 and self._is_another_active(load):
            # This subscriber has thousands more rows to set aside. Another's ordered key needs several steps
            # for each delivery, and would fall behind if every step had to wait for such a claim.
            load.put_off(self._clock() + (self._clock() - started) / 2)
        if claim.calls or claim.resends:
            runner.submit(claim, self._completer, self._on_slot_freed)
            self._budget.update(claim.subscriber)


def _set(event: threading.Event) -> None:
    # Setting takes a lock even if the event is set already, and this runs for every async call.
    if not event.is_set():
        event.set()
