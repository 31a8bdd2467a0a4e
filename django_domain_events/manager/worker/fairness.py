"""Whose turn it is: of the subscribers that have work, the one with the least running time for its weight.

Two rules keep a subscriber from waiting for the others. One that has nothing running gets a spare slot when
slow calls hold the runner's own. And one that has just got work shares every other turn only with its like.
A partition that has nothing running gets a spare slot in the same way. Only a claim can tell if there is one.
On the event loop, a partition whose calls succeed promptly may get more, to keep up beside hung calls.

Nothing here reads a clock or the database. It belongs to the dispatcher's thread.
"""

import math
from statistics import median_low
from typing import NamedTuple

from django_domain_events.manager.worker.load import SubscriberLoad
from django_domain_events.runners.base import Runner

# Of the spare slots, for the subscribers that have nothing running.
_MOST_RESERVED = 16


class Turn(NamedTuple):
    load: SubscriberLoad
    slots: int
    calls: int
    #: The slots may be beyond the runner's capacity.
    is_spare: bool = False
    #: How many of those may go to partitions that have calls running.
    further_calls: int = 0


class FairScheduler:
    """Shares one runner's slots among its subscribers."""

    def __init__(self, runner: Runner, loads: list[SubscriberLoad], spare_slots: int) -> None:
        self.runner, self.loads = runner, loads
        # Whoever asks for one slot wants one call at a time.
        self._most_slots = runner.capacity + (spare_slots if runner.capacity > 1 else 0)
        # The virtual runtime of the subscriber that last had a turn for having the least.
        self._least_runtime = 0.0
        self._favours_new_work = True
        self._offers_spares = False

    def is_full(self) -> bool:
        """Whether even the spare slots are taken."""
        return sum(load.slots for load in self.loads) >= self._most_slots

    def next_turn(self, now: float) -> Turn | None:
        """Who may claim now, and how many calls."""
        busy = [load for load in self.loads if load.slots]
        taken = sum(load.slots for load in busy)
        if taken >= self._most_slots or not self.runner.is_responsive():
            return None
        if not (ready := [load for load in self.loads if load.is_ready(now)]):
            return None
        if (free := self.runner.capacity - taken) <= 0:
            return self._spare_turn(ready, busy, now)
        # While slow calls end one after another, a few slots are always free, and all idle partitions would
        # queue for those. So every other turn is for spare slots.
        self._offers_spares = self.runner.is_event_loop and not self._offers_spares
        held_up = [load for load in ready if self._offers_spares and load.is_held_up(now)]
        return (held_up and self._spare_turn(held_up, busy, now)) or Turn(*self._share(ready, free, now))

    def _spare_turn(self, ready: list[SubscriberLoad], busy: list[SubscriberLoad], now: float) -> Turn | None:
        """Slots that will soon be free are worth waiting for: more threads would only cost connections.

        New work gets one spare slot even then, since it is usually a single event that someone waits for.
        """
        room = self.runner.capacity - sum(load.quick_slots(now) for load in busy)
        for_partitions = self._spares_for_partitions(busy)

        def is_entitled(load: SubscriberLoad) -> bool:
            if not load.may_need_a_spare(now) or (load.slots and for_partitions <= 0):
                return False
            is_new_work = load.partitions.was_notified if load.slots else load.had_caught_up
            return room > 0 or (room == 0 and is_new_work)

        if not (entitled := [load for load in ready if is_entitled(load)]):
            return None
        if not (self.runner.is_event_loop and all(load.slots for load in entitled)):
            return Turn(*self._share(entitled, 1, now), is_spare=True)
        # With a claim for each, the last of hundreds of idle partitions would wait for seconds.
        chosen, slots, calls = self._share(entitled, max(1, min(room, for_partitions)), now)
        # No more than one partition could have alone. Should they all hang, first calls still find room.
        further_calls = self.runner.capacity - 1 - sum(load.further_calls() for load in busy)
        return Turn(chosen, slots, calls, is_spare=True, further_calls=max(0, further_calls))

    def _spares_for_partitions(self, busy: list[SubscriberLoad]) -> int:
        """One subscriber's partitions must not take the spare slots that other subscribers may need."""
        spare = self._most_slots - self.runner.capacity
        reserved = min(len(self.loads) - len(busy), spare // 2, _MOST_RESERVED)
        return self._most_slots - reserved - sum(load.slots for load in busy)

    def _share(self, ready: list[SubscriberLoad], free: int, now: float) -> tuple[SubscriberLoad, int, int]:
        """Who is next, how many of the `free` slots it gets, and how many calls it may claim for them."""
        chosen = self._choose(ready, now)
        if not self.runner.concurrent:
            return chosen, 1, self._calls_for_thread(chosen, ready)
        slots = math.ceil(free * chosen.weight / sum(load.weight for load in ready))
        if self.runner.is_event_loop and chosen.may_prefetch_on_loop(now):
            return chosen, *chosen.prefetch.for_event_loop(slots)
        return chosen, slots, slots

    def _calls_for_thread(self, chosen: SubscriberLoad, ready: list[SubscriberLoad]) -> int:
        """A subscriber starts with claims of one call, so that slow calls spread over the free threads.

        While others wait for all of those, that would only cost claims. So it starts as the others claim.
        """
        if len(ready) <= self.runner.capacity or chosen.slots or not chosen.prefetch.may_guess_size():
            return chosen.prefetch.calls_per_claim
        sizes = [load.prefetch.calls_per_claim for load in self.loads if load.prefetch.seconds_per_call]
        return median_low(sizes) if sizes else 1

    def _choose(self, ready: list[SubscriberLoad], now: float) -> SubscriberLoad:
        for load in ready:
            if load.charged < self._least_runtime:
                # A subscriber that was idle would have many turns in a row. It starts level with the others.
                load.charged += max(0.0, self._least_runtime - load.virtual_runtime(now))
        # Among hundreds of backlogs, a round of turns takes many seconds. New work does not wait for one.
        new = [load for load in ready if load.had_caught_up and not load.slots]
        if self._favours_new_work and 0 < len(new) < len(ready):
            self._favours_new_work = False
            return min(new, key=lambda load: load.virtual_runtime(now))
        chosen = min(ready, key=lambda load: load.virtual_runtime(now))
        self._favours_new_work, self._least_runtime = True, chosen.virtual_runtime(now)
        return chosen
