"""Injects the faults, spread evenly over the deliveries, and keeps the fleet running while the run waits."""

import time
from collections import Counter
from functools import partial

from django.db import Error as DatabaseFault
from django.db import connection

from tests.chaos import journal
from tests.chaos.progress import Progress

# The longest that the run waits without any progress.
_PATIENCE_SECONDS = 60
_DECKS_PER_COSTLY_FAULT = 5
_SECONDS_BETWEEN_REPORTS = 60


class Driver:
    def __init__(self, fleet, faults, chance, options):
        self.fleet, self.faults, self._chance, self._options = fleet, faults, chance, options
        # With an upgrade, the features still get a whole deck.
        default = len(faults.kinds) * (2 if options.upgrade else 1)
        self.goal = default if options.faults is None else options.faults
        self.injected = Counter()
        #: What the run has waited for in vain. It injects no more faults after that.
        self.missed = []
        self._progress, self._deck, self._decks = Progress(), [], 0
        self._started = self._reported_at = time.monotonic()

    def new_deck(self):
        self._deck, self._decks = [], 0

    def inject(self, kinds, total, *, unless=lambda: False):
        """Until the run has had `total` faults. They come from a deck, so a short run has each kind."""
        while self.injected.total() < total and not self.missed and not unless():
            self.wait_for_deliveries(self._options.deliveries * self.injected.total() // self.goal)
            fault = self._draw(kinds)
            if self.wait(f"a victim to {fault.__name__}", partial(self._try, fault)):
                self._pass(self._options.pause * self._chance.uniform(0.5, 1.5))

    def wait_for_deliveries(self, count):
        progress = self._progress
        if progress.stored < count:
            self.wait("more deliveries", lambda: progress.finished, lambda _: progress.stored >= count)

    def wait(self, what, measure, is_enough=bool):
        """Returns False if the measure has stood still for too long. The audit then shows what is missing."""
        value, changed_at = None, time.monotonic()
        while (asked_at := time.monotonic()) - changed_at < _PATIENCE_SECONDS:
            if (latest := ask(measure)) is not None:
                if is_enough(latest):
                    return True
                if latest != value:
                    value, changed_at = latest, time.monotonic()
            # In a long run, a measure that counts rows would otherwise take a core from the managers.
            self._pass(min(max(2 * (time.monotonic() - asked_at), 0.2), 2))
        self.missed.append(what)
        self.report(f"waited in vain for {what}")
        return False

    def report(self, news=""):
        self._reported_at, progress = time.monotonic(), self._progress
        counts = (
            f"{self.injected.total():,} faults, {progress.stored:,} deliveries, {progress.waiting:,} waiting"
        )
        print(f"{self._reported_at - self._started:5.0f} s: {counts}{news and '; '}{news}", flush=True)

    def _draw(self, kinds):
        if not self._deck:
            left_out = self.faults.costly if self._decks % _DECKS_PER_COSTLY_FAULT else []
            self._deck = [kind for kind in self._chance.sample(kinds, len(kinds)) if kind not in left_out]
            self._decks += 1
        return self._deck.pop()

    def _try(self, fault):
        """Returns whether it has found a victim."""
        at = time.monotonic()
        if fault() is False:
            return False
        self.injected[fault.__name__] += 1
        journal.note("faults", fault.__name__, at)
        return True

    def _pass(self, seconds):
        until = time.monotonic() + seconds
        ask(self._progress.update)
        while time.monotonic() < until:
            self.fleet.keep_up()
            time.sleep(0.05)
        self.fleet.keep_up()
        if time.monotonic() - self._reported_at > _SECONDS_BETWEEN_REPORTS:
            self.report()


def ask(question):
    """None if a fault has cut this process's connection."""
    try:
        return question()
    except DatabaseFault:
        connection.close()
        return None
