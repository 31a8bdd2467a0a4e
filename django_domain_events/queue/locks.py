"""The subscriber's lock: one row, which also holds what the subscriber has used of its limits.

Take it before any delivery's lock. Publishers never take it.
"""

import time
from collections.abc import Sequence
from datetime import datetime

from django.db.models import QuerySet

from django_domain_events import clocks
from django_domain_events.backends.base import Backend
from django_domain_events.backends.states import try_lock_states, update_states
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.usage import Usage, latest_state

# The columns in which gates count what a subscriber has used.
_USAGE_FIELDS = ("slots", "starts", "held_until", "breaker_open_until", "breaker_state")


class SubscriberLock(Usage):
    """Held until the current transaction ends.

    It covers a row for each of the subscriber's names, so that code from before a rename takes turns with
    this code.
    """

    def __init__(self, db: Backend, rows: Sequence[SubscriberState], now: datetime | None = None) -> None:
        super().__init__(latest_state(rows))
        self.db = db
        self.names = [row.name for row in rows]
        self._ids, self._now = [row.id for row in rows], now

    @property
    def now(self) -> datetime:
        self._now = self._now or self.db.now()
        return self._now

    def save_usage(self) -> None:
        if self.has_changed:
            usage = {name: getattr(self.state, name) for name in _USAGE_FIELDS}
            update_states(self.db, self._ids, {**usage, "revision": self.state.revision + 1})


def lock_subscriber(db: Backend, names: Sequence[str]) -> SubscriberLock:
    """Waits for as long as it takes."""
    locking = _states(db, names).select_for_update()
    if len(rows := list(locking)) < len(names):
        missing = sorted(set(names) - {row.name for row in rows})
        locking.bulk_create([SubscriberState(name=name) for name in missing], ignore_conflicts=True)
        rows = list(locking.all())
    return SubscriberLock(db, rows)


def try_lock_subscriber(db: Backend, names: Sequence[str], seconds: float) -> SubscriberLock | None:
    """Gives up after `seconds`. The holder may be frozen, and this thread has other subscribers to serve."""
    deadline = clocks.monotonic() + seconds
    while True:
        rows, now = try_lock_states(db, names)
        if len(rows) >= len(names):
            return SubscriberLock(db, rows, now)
        if _states(db, names).count() < len(names):
            return lock_subscriber(db, names)
        if clocks.monotonic() >= deadline:
            return None
        time.sleep(0.002)


def read_states(db: Backend, names: Sequence[str]) -> list[SubscriberState]:
    """Without the lock. The row with the current usage comes first."""
    return sorted(_states(db, names), key=lambda row: -row.revision)


def _states(db: Backend, names: Sequence[str]) -> QuerySet[SubscriberState]:
    # Sorted, so that everyone locks them in the same order.
    return SubscriberState.objects.using(db.alias).filter(name__in=names).order_by("name")
