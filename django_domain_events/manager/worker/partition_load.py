"""What one subscriber's partitions have running in a worker. It belongs to the dispatcher's thread."""

import math
from collections import Counter
from itertools import islice

from django_domain_events.backends.rows import PartitionUse, RecentClaims
from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.partitions.call_times import CallTimes

# After a claim has met partitions, claims look for them for this long without waiting for a poll to find any.
_EXPECTED_SECONDS = 60
_MOST_REMEMBERED = 20_000
# When a call has kept other partitions' calls waiting on its thread for 0.25 s, claims hold one partition
# each for the next 5 s. More partitions may have turned slow.
_HOLD_UP_SECONDS, _UNMIXED_SECONDS = 0.25, 5
# A partition whose calls take longer than this gets no second spare slot.
_PROMPT_SECONDS = 2
# A partition counts as alone once claims have served no other for this long.
_ALONE_AFTER_SECONDS = 10


class PartitionLoad:
    def __init__(self) -> None:
        #: When a partition next has work, as the last poll found.
        self.due_at = math.inf
        #: A publisher has told of new work since the last claim.
        self.was_notified = False
        self._expected_until = self._unmixed_until = -math.inf
        self._seconds_per_call: dict[int, float] = {}
        # The timed partitions whose last call succeeded.
        self._succeeding: set[int] = set()
        # The running claims that have partitions, and whether one thread has several partitions' calls.
        self._running: dict[Claim, bool] = {}
        self._recent_claims = RecentClaims()
        self._last_claim_keys: set[int] = set()
        self._claim_began_at = self._met_several_at = -math.inf

    def is_in_use(self, now: float) -> bool:
        return self.due_at <= now or now < self._expected_until

    def count_running(self) -> int:
        """How many partitions have a call running."""
        timed = (claim.call_times for claim in self._running if claim.call_times)
        return len({key for times in timed for key, _ in list(times.running.values())})

    def use(
        self, now: float, untimed_slots: int, usual_seconds: float, *, is_spare: bool, further_calls: int
    ) -> PartitionUse:
        """For a claim that begins now. `untimed_slots` have claims from before any partition was met.

        The running partitions whose calls succeed promptly share `further_calls` equally.
        """
        running: Counter[int] = Counter()
        for claim, is_mixed in self._running.items():
            for key, started in list(claim.call_times.running.values()) if claim.call_times else ():
                running[key] += 1
                if (seconds := now - started) > self._seconds_per_call.get(key, usual_seconds):
                    self._seconds_per_call[key] = seconds
                if is_mixed and seconds > _HOLD_UP_SECONDS:
                    self._unmixed_until = max(self._unmixed_until, started + _UNMIXED_SECONDS)
        if untimed_slots:
            running[SHARED_PARTITION] += untimed_slots
        may_mix = now >= self._unmixed_until
        known = self._seconds_per_call
        prompt = [key for key in running if key in self._succeeding and known[key] < _PROMPT_SECONDS]
        further = {key: further_calls // len(prompt) for key in prompt}
        self._claim_began_at = now
        return PartitionUse(running, known, usual_seconds, is_spare, may_mix, further, self._recent_claims)

    def claimed(self, claim: Claim, now: float, *, concurrent: bool) -> None:
        self.was_notified = False
        if claim.has_partitions:
            self._expected_until = now + _EXPECTED_SECONDS
            self._note_claim(claim, now)
        if claim.calls and self.is_in_use(now) and not claim.policy.remote:
            times = claim.call_times = CallTimes(claim.clock)
            # The runner takes a moment to start them, and the next claim may come sooner.
            for call in claim.first_calls if concurrent else claim.calls[:1]:
                times.start(call)
            first, last = claim.calls[0][0], claim.calls[-1][0]
            self._running[claim] = not concurrent and first.partition_key != last.partition_key

    def freed(self, claim: Claim, *, is_last: bool) -> None:
        if claim.call_times is None:
            return
        known, ended = self._seconds_per_call, claim.call_times.ended
        for _ in range(len(ended)):
            key, seconds, succeeded = ended.popleft()
            # Popped, so that the partitions which ran longest ago are the first to be forgotten.
            known[key] = (known.pop(key, seconds) + seconds) / 2
            if succeeded:
                self._succeeding.add(key)
            else:
                self._succeeding.discard(key)
        if len(known) > _MOST_REMEMBERED:
            self._seconds_per_call = dict(islice(known.items(), len(known) // 2, None))
            self._succeeding.intersection_update(self._seconds_per_call)
        if is_last:
            del self._running[claim]

    def _note_claim(self, claim: Claim, now: float) -> None:
        if not (keys := {call[0].partition for call in claim.calls}):
            # Many partitions may be empty, so the next claim should read many turns.
            self._recent_claims = self._recent_claims._replace(calls_per_partition=1)
            return
        if len(keys | self._last_claim_keys) > 1:
            self._met_several_at = now
        self._last_claim_keys = keys
        self._recent_claims = RecentClaims(
            calls_per_partition=len(claim.calls) / len(keys),
            # The earlier figure grows with each claim, so that a quick claim is soon forgotten.
            seconds=min(now - self._claim_began_at, self._recent_claims.seconds * 1.1),
            had_one_partition=now - self._met_several_at > _ALONE_AFTER_SECONDS,
        )
