"""Says when a backfill may read its next page of history, and when it may search for late commits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from django_domain_events import clocks
from django_domain_events.backends.base import Backend
from django_domain_events.queue.backfill.pages import PAGE_SIZE
from django_domain_events.queue.policy import DeliveryPolicy

_SHORTEST_WAIT, _LONGEST_WAIT = 0.02, 1.0
# A backlog may never end, as when one tenant's partition is paused. The others must still get their history.
_LONGEST_BETWEEN_PAGES = 60
# On MySQL, one rolled-back publish has an hour's events searched again and again.
_REST_PER_SECOND_SEARCHED = 20


class Pacing:
    def __init__(self, db: Backend, policy: DeliveryPolicy, *, enabled: bool) -> None:
        self._db, self._policy, self._enabled = db, policy, enabled
        self._page_at, self._search_at = clocks.monotonic(), -math.inf

    def history_wait(self) -> float:
        """0 if a page may be read now. Live events then wait behind two pages at most."""
        waited = clocks.monotonic() - self._page_at
        # A subscriber that keeps order runs nothing until its whole history is in.
        follows_handler = self._enabled and not self._policy.keeps_order
        if follows_handler and waited < _LONGEST_BETWEEN_PAGES and self._has_a_page_due():
            return min(max(waited / 4, _SHORTEST_WAIT), _LONGEST_WAIT)
        self._page_at = clocks.monotonic()
        return 0

    def search_wait(self) -> float:
        return max(self._search_at - clocks.monotonic(), 0) if self._enabled else 0

    @contextmanager
    def searching(self) -> Iterator[None]:
        started = clocks.monotonic()
        yield
        now = clocks.monotonic()
        self._search_at = now + min((now - started) * _REST_PER_SECOND_SEARCHED, _LONGEST_WAIT)

    def _has_a_page_due(self) -> bool:
        own, now = self._db.deliveries.filter(subscriber__in=self._policy.subscriber.names), self._db.now()
        # One query for each index.
        due = own._in_due_index().filter(due_at__lte=now), own._in_partitions().filter(ready_at__lte=now)
        return sum(rows[:PAGE_SIZE].count() for rows in due) >= PAGE_SIZE
