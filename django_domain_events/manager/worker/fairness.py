"""Whose turn it is: of the subscribers that have work, the one with the least running time for its weight.

Two rules keep a subscriber from waiting for the others. One that has nothing running gets a spare slot when
slow calls hold the runner's own. And one that has just got work shares every other turn only with its like.
A partition that has nothing running gets a spare slot in the same way. Only a claim can tell if there is one.

Nothing here reads a clock or the database. It belongs to the dispatcher's thread.
"""

import math
from typing import NamedTuple

from django_domain_events.manager.worker.load import SubscriberLoad
from django_domain_events.runners.base import Runner


class Turn(NamedTuple):
    load: SubscriberLoad
    calls: int
    #: The slot is beyond the runner's capacity.
    is_spare: bool


class FairScheduler:
    """Shares one runner's slots among its subscribers."""

    def __init__(self, runner: Runner, loads: list[SubscriberLoad], spare_slots: int) -> None:
        self.runner, self.loads = runner, loads
        # Whoever asks for one slot wants one call at a time.
        self._most_slots = runner.capacity + (spare_slots if runner.capacity > 1 else 0)
        # The virtual runtime of the subscriber that last had a turn for having the least.
        self._least_runtime = 0.0
        self._favours_new_work = True

    def is_full(self) -> bool:
        """Whether even the spare slots are taken."""
        return sum(load.slots for load in self.loads) >= self._most_slots

    def next_turn(self, now: float) -> Turn | None:
        """Who may claim now, and how many calls."""
        busy = [load for load in self.loads if load.slots]
        taken = sum(load.slots for load in busy)
        if taken >= self._most_slots or not self.runner.is_responsive():
            return None
        ready = [load for load in self.loads if load.is_ready(now)]
        if is_spare := (free := self.runner.capacity - taken) <= 0:
            ready, free = self._entitled_to_a_spare(ready, busy, now), 1
        if not ready:
            return None
        chosen = self._choose(ready, now)
        if not self.runner.concurrent:
            return Turn(chosen, chosen.prefetch.calls_per_claim, is_spare)
        if is_spare and chosen.slots:
            # Each goes to another idle partition. With one to a claim, a hundred would need a hundred claims.
            return Turn(chosen, max(1, min(self._room(busy, now), self._spares_for_partitions(busy))), True)
        return Turn(chosen, math.ceil(free * chosen.weight / sum(load.weight for load in ready)), is_spare)

    def _entitled_to_a_spare(
        self, ready: list[SubscriberLoad], busy: list[SubscriberLoad], now: float
    ) -> list[SubscriberLoad]:
        """Slots that will soon be free are worth waiting for: more threads would only cost connections.

        New work gets one spare slot even then, since it is usually a single event that someone waits for.
        """
        room, partitions_may = self._room(busy, now), self._spares_for_partitions(busy) > 0

        def is_entitled(load: SubscriberLoad) -> bool:
            if load.slots and not (partitions_may and load.partitions.is_in_use(now)):
                return False
            is_new_work = load.partitions.has_news if load.slots else load.had_caught_up
            return room > 0 or (room == 0 and is_new_work)

        return [load for load in ready if is_entitled(load)]

    def _room(self, busy: list[SubscriberLoad], now: float) -> int:
        """How much of the runner's capacity is not about to be free."""
        return self.runner.capacity - sum(load.quick_slots(now) for load in busy)

    def _spares_for_partitions(self, busy: list[SubscriberLoad]) -> int:
        """One subscriber's partitions must not take the spare slots that other subscribers may need."""
        reserved = min(len(self.loads) - len(busy), (self._most_slots - self.runner.capacity) // 2)
        return self._most_slots - reserved - sum(load.slots for load in busy)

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
