"""How far the run has come. It also slows the publishers down while the managers are far behind."""

import time

from django.db.models import Count, Q

from django_domain_events.models import Delivery
from tests.chaos.ledger.plans import PLANS
from tests.chaos.ledger.plans.basics import PAUSED
from tests.chaos.publisher import SLOW_DOWN

# Without a bound, a long run's faults would be over while most of its deliveries still wait.
_MOST_WAITING = 3000
# These wait on purpose.
_HELD = [PAUSED, *(plan.name for plan in PLANS.values() if plan.down_for or plan.is_rebuilt)]
# The first is meant to fail, and the second's deliveries are purged. Neither counts towards the goal.
_UNCOUNTED = ["doomed", "backfilled_packed"]
# Counting reads the whole table, so a long run counts less and less often.
_REST_PER_SECOND_COUNTED, _SHORTEST_REST = 20, 0.5


class Progress:
    def __init__(self):
        self.stored = self.finished = self.waiting = 0
        self._next_at = 0

    def update(self):
        """It names only columns that the first release has."""
        if (started := time.monotonic()) < self._next_at:
            return
        counts = Delivery.objects.exclude(subscriber__in=_UNCOUNTED).aggregate(
            stored=Count("id"),
            finished=Count("finished_at"),
            waiting=Count("id", filter=Q(finished_at=None) & ~Q(subscriber__in=_HELD)),
        )
        self.stored, self.finished, self.waiting = counts["stored"], counts["finished"], counts["waiting"]
        SLOW_DOWN.touch() if self.waiting > _MOST_WAITING else SLOW_DOWN.unlink(missing_ok=True)
        now = time.monotonic()
        # A count may also be slow because it has waited for a lock.
        self._next_at = now + min(max((now - started) * _REST_PER_SECOND_COUNTED, _SHORTEST_REST), 5)
