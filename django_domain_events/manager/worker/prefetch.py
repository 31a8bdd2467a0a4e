"""How much of a subscriber's work to claim at once."""

import math

from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import DeliveryPolicy

# A claim is sized to run for this long. Shorter ones spend their time on statements.
_TARGET_SECONDS = 0.2
# The same where a gate counts starts. It counts them at the claim, so they must follow closely.
_COUNTED_TARGET_SECONDS = 0.05
_MOST_ROWS = 500
# Of ordered work, a worker holds one full claim at a time. If keys rarely repeat, it holds two.
_AHEAD_WITH_FEW_KEYS, _AHEAD_WITH_MANY_KEYS = _MOST_ROWS // 2, _MOST_ROWS * 3 // 2
# On the event loop, a slot gets as many calls as it can run in this time. It gets few even if they are very
# quick, so that a claim takes many slots, and one call that turns slow holds up no other.
_LOOP_TARGET_SECONDS, _MOST_CALLS_PER_LOOP_SLOT = 0.1, 10
# How much larger than the last a claim may be. If that proves too much, the runner releases the rest.
_GROWTH = 25
_MASS_FAILURE_CALLS, _AT_ONCE_SECONDS = 10, 0.005


class Prefetch:
    """Learns from one subscriber's claims in one worker."""

    def __init__(self, policy: DeliveryPolicy) -> None:
        self._policy = policy
        self.calls_per_claim = 1
        #: 0 until some call has ended.
        self.seconds_per_call = 0.0
        self._calls_per_loop_slot = 1
        self._most_followers = _MOST_ROWS
        self._has_few_keys = self._is_failing_at_once = False

    @property
    def most_unacknowledged(self) -> float:
        """Claim no more while this many deliveries are unacknowledged."""
        # Calls that fail at once keep the GIL from the threads that claim and store for everyone. So such a
        # subscriber's next claim waits until its last one is stored.
        if self._is_failing_at_once:
            return 1
        # Claiming far ahead of ordered work would mostly meet keys that are taken, and block their rows.
        # Batches and async calls are exempt, because they may need more rows to fill their runner.
        policy = self._policy
        if policy.keeps_order and policy.batch_size == 1 and not policy.subscriber.is_async:
            return _AHEAD_WITH_FEW_KEYS if self._has_few_keys else _AHEAD_WITH_MANY_KEYS
        return math.inf

    def may_guess_size(self) -> bool:
        """Whether its calls have yet to be timed, and claiming too many would use up none of its limits."""
        return not (self.seconds_per_call or self._policy.needs_lock or self._policy.batch_size > 1)

    def followers(self) -> int:
        """How many calls of the next claim may wait for another of their key."""
        return min(self.calls_per_claim - 1, self._most_followers) if self._policy.keeps_order else 0

    def started(self, claim: Claim) -> None:
        self._has_few_keys = len(claim.predecessors) > len(claim.calls) / 10

    def ended(self, claim: Claim, calls_run: int) -> None:
        """Where calls often fail or continue, most followers would be claimed only to be released."""
        if claim.predecessors:
            is_whole = calls_run == len(claim.calls)
            self._most_followers = min(self._most_followers * 4 if is_whole else calls_run, _MOST_ROWS) or 1

    def for_event_loop(self, free_slots: int) -> tuple[int, int]:
        """How many of those slots to take, and how many calls to claim for them."""
        per_slot = min(self._calls_per_loop_slot, self.calls_per_claim)
        if per_slot == 1 or self._policy.batch_size > 1:
            return free_slots, free_slots
        slots = min(free_slots, _MOST_ROWS // per_slot)
        return slots, slots * per_slot

    def ran(self, calls: int, raised: int, seconds: float, slot_seconds: float) -> None:
        """`seconds` is the calls' own time. `slot_seconds` includes their waits for a busy event loop."""
        in_time = int(_LOOP_TARGET_SECONDS * calls / max(slot_seconds, 1e-6))
        self._calls_per_loop_slot = max(1, min(in_time, _MOST_CALLS_PER_LOOP_SLOT))
        self._is_failing_at_once = raised >= _MASS_FAILURE_CALLS and seconds / calls < _AT_ONCE_SECONDS
        per_call = self.seconds_per_call = max(seconds / calls, 1e-6)
        bounds = [
            max(self.calls_per_claim, calls) * _GROWTH,
            _TARGET_SECONDS / per_call,
            _MOST_ROWS / self._policy.batch_size,
        ]
        if self._policy.counts_starts:
            bounds.append(min(self._policy.starts_per_second, 1 / per_call) * _COUNTED_TARGET_SECONDS)
        self.calls_per_claim = max(1, int(min(bounds)))
