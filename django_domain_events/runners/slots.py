"""How a claim's calls pass through a runner's slots, whether a slot is a thread or room on the event loop."""

from collections import deque
from contextlib import suppress

from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.queue.claims import Claim
from django_domain_events.runners.base import FreedSlot, OnSlotFreed, add_results

# Two kinds of claim give up their waiting calls early. A gate that counts starts counts them at the claim, so
# they must follow closely. And a claim whose size is a guess must not keep slow calls from other slots.
_EARLY_RELEASE_SECONDS = 0.1


class Job:
    """A claim, with the calls that its slots have yet to take."""

    def __init__(
        self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed, *, release_after: float
    ) -> None:
        """Calls that have not started within `release_after` seconds are released, for other slots to run."""
        self.claim, self.completer, self.on_slot_freed = claim, completer, on_slot_freed
        # Slots pop from the left and `release_unstarted` from the right, so each call has one taker.
        self.unstarted = deque(claim.first_calls)
        # The calls that wait for a success, by the id of its delivery. Whoever pops one is its only taker.
        self._followers = {
            claim.predecessors[call[0].id]: call
            for call in (claim.calls if claim.predecessors else ())
            if call[0].id in claim.predecessors
        }
        self.has_begun = False
        is_early = claim.counts_starts or claim.size_is_guess
        self.release_at = claim.clock() + (_EARLY_RELEASE_SECONDS if is_early else release_after)

    def release_if_late(self) -> None:
        """Release the calls that wait behind some that have turned slow. Any thread may call this."""
        if self.has_begun and self.claim.clock() > self.release_at:
            self.release_unstarted()
            self._release(self._pop_followers(list(self._followers)))

    def release_unstarted(self) -> None:
        """Leaves only the followers of the calls that are running."""
        rows: list[ClaimedDelivery] = []
        with suppress(IndexError):
            while True:
                rows += self.unstarted.pop()
        self._release(rows + self._pop_followers([row.id for row in rows]))

    def follow_up(self, call: list[ClaimedDelivery], *, succeeded: bool) -> None:
        """After a success, the next call of its key may start. Anything else releases all that follow."""
        if not succeeded:
            self._release(self._pop_followers([call[-1].id]))
        elif follower := self._followers.pop(call[-1].id, None):
            self.unstarted.append(follower)

    def _pop_followers(self, ids: list[int]) -> list[ClaimedDelivery]:
        """All that wait behind these deliveries, directly or not."""
        rows = []
        for id in ids:
            while call := self._followers.pop(id, None):
                rows += call
                id = call[-1].id
        return rows

    def _release(self, rows: list[ClaimedDelivery]) -> None:
        if rows:
            self.completer.add(self.claim, [Result(row, Outcome.RELEASED, False) for row in rows])


class Slot:
    """Runs a job's calls in turn: `take`, `start` and `end` for each, and then `free`."""

    def __init__(self, job: Job) -> None:
        self.job, self._claim = job, job.claim
        # A process that was frozen since the claim may have lost its lease, and must then start nothing.
        self._latest_start = job.claim.started + job.claim.lease.seconds / 2
        self._calls_run = self._calls_raised = 0
        self._call_started = self._seconds = 0.0

    def take(self) -> list[ClaimedDelivery] | None:
        """Its next call. None if there is none, or it is too late for one."""
        try:
            return self.job.unstarted.popleft() if self._claim.clock() < self._latest_start else None
        except IndexError:
            return None

    def start(self, call: list[ClaimedDelivery]) -> Attempt | None:
        """None if the call is released instead, because a breaker has opened or a hold begun."""
        claim, self.job.has_begun = self._claim, True
        if self.job.completer.release_if_stopped(claim, call):
            self.job.follow_up(call, succeeded=False)
            if claim.call_times:
                claim.call_times.drop(call)
            return None
        if claim.call_times:
            claim.call_times.start(call)
        self._call_started = claim.clock()
        return Attempt(claim, call)

    def end(self, call: list[ClaimedDelivery], results: list[Result]) -> None:
        claim, has_raised = self._claim, results[-1].error is not None
        self._calls_run += 1
        self._calls_raised += has_raised
        self._seconds += claim.clock() - self._call_started
        self._latest_start = self.job.release_at
        if claim.call_times:
            claim.call_times.end(call, succeeded=not has_raised)
        add_results(self.job.completer, claim, results)
        if claim.predecessors:
            self.job.follow_up(call, succeeded=results[-1].outcome is Outcome.SUCCEEDED)

    def free(self) -> None:
        self.job.on_slot_freed(FreedSlot(self._claim, self._calls_run, self._seconds, self._calls_raised))
