"""What one subscriber has waiting and running in a worker. It belongs to the dispatcher's thread."""

import math
from dataclasses import dataclass

from django_domain_events.backends.rows import PartitionUse
from django_domain_events.manager.worker.budget import Budget
from django_domain_events.manager.worker.partition_load import PartitionLoad
from django_domain_events.manager.worker.prefetch import Prefetch
from django_domain_events.models.bookkeeping import Wait
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.runners.base import FreedSlot

# The least that a slot is charged, so that subscribers with empty handlers take turns too.
_TURN_SECONDS = 0.002
# After a claim that found nothing, the wait doubles between these two.
_SHORTEST_BACK_OFF_SECONDS, _LONGEST_BACK_OFF_SECONDS = 0.005, 0.25
# While its claims keep raising, a subscriber gets a tenth of the dispatcher's time at most.
_ERROR_BACK_OFF_FACTOR, _LONGEST_ERROR_BACK_OFF_SECONDS = 10, 10
# A slot counts as slow if it is expected to be taken for over 0.25 s, or is 0.1 s later than expected.
_SLOW_SECONDS, _LATE_SECONDS = 0.25, 0.1
# A shorter wait for a slot is not worth reporting.
_REPORT_AFTER_SECONDS = 1


@dataclass(slots=True)
class _RunningClaim:
    slots: int
    started: float
    #: For each slot. This much was charged in advance.
    expected_seconds: float
    calls_run: int = 0

    def overrun(self, now: float) -> float:
        return max(0.0, now - self.started - self.expected_seconds)


class SubscriberLoad:
    def __init__(self, policy: DeliveryPolicy, budget: Budget) -> None:
        self.policy, self.weight = policy, policy.subscriber.weight
        self.prefetch = Prefetch(policy)
        self.partitions = PartitionLoad()
        #: When each of its stored names next has work, as far as is known.
        self.due_at: dict[str, float] = {}
        self.paused = False
        #: A gate's preparation is under way. The dispatcher sets this, and the preparer's thread clears it.
        self.is_preparing = False
        #: Nothing was left due at some time since its last claim, so what is due now is no backlog.
        self.had_caught_up = True
        #: How many of its claims in a row have raised.
        self.claim_errors = 0
        self.slots = 0
        #: When it last took a slot or gave one back.
        self.active_at = -math.inf
        #: Its time so far, in slots and on the dispatcher's thread, divided by its weight.
        self.charged = 0.0
        self._budget = budget
        # Its stored names. The one whose claim was longest ago comes first.
        self._names = list(policy.subscriber.names)
        self._running: dict[Claim, _RunningClaim] = {}
        self._back_off = self._backing_off_until = self._not_before = 0.0

    def bytes_to_claim(self) -> int:
        return self._budget.bytes_to_claim(self.policy.subscriber, self.prefetch.most_unacknowledged)

    def choose_name(self, now: float) -> str:
        """The stored name for its next claim: the one that has been due longest.

        A poll cannot tell for how long partitions have been due. So with partitions, the names take turns.
        """
        name = min(self.due_at, key=self.due_at.__getitem__)
        if self.partitions.is_in_use(now):
            name = next((each for each in self._names if self.due_at.get(each, math.inf) <= now), name)
            self._names.remove(name)
            self._names.append(name)
        return name

    def partition_use(self, now: float, *, is_spare: bool, further_calls: int) -> PartitionUse | None:
        """For its next claim. None while it has nothing in partitions."""
        if not self.partitions.is_in_use(now):
            return None
        untimed = sum(running.slots for claim, running in self._running.items() if not claim.call_times)
        usual, is_spare = self.prefetch.seconds_per_call, is_spare and self.slots > 0
        return self.partitions.use(now, untimed, usual, is_spare=is_spare, further_calls=further_calls)

    def further_calls(self) -> int:
        """How many of its slots are not the first of their partition."""
        return max(0, self.slots - max(1, self.partitions.count_running()))

    def note_notification(self, name: str, now: float) -> None:
        """A publisher has told of new work under this name."""
        self.due_at[name] = min(now, self.due_at.get(name, now))
        if self.partitions.is_in_use(now):
            # The partitions that made its last claim find nothing need not be the one that has work now.
            self.partitions.was_notified = True
            self.end_back_off()

    def ready_at(self) -> float:
        """When it is next worth claiming."""
        if self.is_preparing or not self.due_at:
            return math.inf
        if self._budget.is_used_up(self.policy.subscriber, self.prefetch.most_unacknowledged):
            return math.inf
        return max(min(self.due_at.values()), self._backing_off_until, self._not_before)

    def is_ready(self, now: float) -> bool:
        return bool(self.due_at) and self.ready_at() <= now

    def may_need_a_spare(self, now: float) -> bool:
        """Whether it has nothing running, or one of its partitions may have nothing."""
        return not self.slots or self.partitions.is_in_use(now)

    def was_active_since(self, moment: float) -> bool:
        return self.slots > 0 or self.active_at > moment

    def is_due(self, now: float) -> bool:
        return min(self.due_at.values(), default=math.inf) <= now

    def has_work_within(self, seconds: float, now: float) -> bool:
        """Whether something is due, and no gate keeps it waiting for longer than `seconds`."""
        if self.policy.counts_starts and self.partitions.due_at < now + seconds:
            # A partition that waits for its rate looks like one whose deliveries are not due yet.
            return True
        return self.is_due(now) and (self._not_before < now + seconds or self.claim_errors > 0)

    def virtual_runtime(self, now: float) -> float:
        """`charged`, plus the time by which its running calls have outlasted what was charged for them."""
        if not self._running:
            return self.charged
        return self.charged + sum(r.slots * r.overrun(now) for r in self._running.values()) / self.weight

    def quick_slots(self, now: float) -> int:
        """How many of its slots should soon be free."""
        return sum(
            running.slots
            for running in self._running.values()
            if running.expected_seconds <= _SLOW_SECONDS and running.overrun(now) < _LATE_SECONDS
        )

    def may_prefetch_on_loop(self, now: float) -> bool:
        """Not while some of its calls are slow, nor for partitions, whose turns are counted in slots."""
        return not self.partitions.is_in_use(now) and self.quick_slots(now) == self.slots

    def is_held_up(self, now: float) -> bool:
        """Whether it has slow calls in partitions, and its last claim left work behind."""
        return (
            self.partitions.is_in_use(now) and not self.had_caught_up and self.quick_slots(now) < self.slots
        )

    def waits_for(self, now: float, *, runner_is_full: bool) -> Wait | None:
        """What keeps its due work from being claimed here, if the database would not show that."""
        if self.claim_errors > 1:
            return Wait.CLAIM
        if self.is_preparing:
            return Wait.KEYS
        if self.slots or now - self.active_at < _REPORT_AFTER_SECONDS:
            return None
        return Wait.THREAD if runner_is_full else None

    def charge(self, seconds: float) -> None:
        self.charged += seconds / self.weight

    def claim_raised(self, seconds: float, now: float) -> None:
        """Its size may be the cause. So the next claim is of one call, and only a second error delays it."""
        self.prefetch.calls_per_claim, self.had_caught_up = 1, False
        if self.claim_errors:
            wait = max(seconds * _ERROR_BACK_OFF_FACTOR, _LONGEST_BACK_OFF_SECONDS)
            self._not_before = now + min(wait, _LONGEST_ERROR_BACK_OFF_SECONDS)
        self.claim_errors += 1

    def found_nothing(self, claim: Claim, now: float) -> None:
        if claim.try_again_in is not None:
            self._not_before = now + claim.try_again_in
        else:
            # The due rows are locked, or all slots are taken. Nothing will say when that ends, so back off.
            self._back_off = min(self._back_off * 2 or _SHORTEST_BACK_OFF_SECONDS, _LONGEST_BACK_OFF_SECONDS)
            self._backing_off_until = now + self._back_off

    def put_off(self, until: float) -> None:
        self._not_before = until

    def end_back_off(self) -> None:
        self._back_off = self._backing_off_until = 0

    def start(self, claim: Claim, now: float) -> None:
        self.end_back_off()
        self.prefetch.started(claim)
        slots = claim.slots
        expected = len(claim.calls) / slots * self.prefetch.seconds_per_call
        self._running[claim] = _RunningClaim(slots, now, expected)
        self.slots += slots
        self.active_at = now
        self.charge(slots * (expected + _TURN_SECONDS))

    def free(self, slot: FreedSlot, now: float) -> None:
        running = self._running[slot.claim]
        running.slots -= 1
        running.calls_run += slot.calls_run
        self.slots -= 1
        self.active_at = now
        if not running.slots:
            del self._running[slot.claim]
            self.prefetch.ended(slot.claim, running.calls_run)
        self.partitions.freed(slot.claim, is_last=not running.slots)
        self.charge(slot.seconds - running.expected_seconds)
        if slot.calls_run:
            self.prefetch.ran(slot.calls_run, slot.calls_raised, slot.seconds, now - running.started)
