"""Decides which stretch of event ids a subscriber's backfill reads next, and records how far it has got.

It walks the ids three times: the history once; the tail, as it grows; and again and again the ids in which
a transaction may still commit late. Any number of managers may do so at once.
"""

from collections.abc import Callable, Sequence
from datetime import timedelta

from django.db.models import Q, QuerySet

from django_domain_events import clocks
from django_domain_events.backends.base import Backend
from django_domain_events.backends.open_publishers import OpenPublishers
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.backfill import Backfill
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.backfill.pacing import Pacing
from django_domain_events.queue.backfill.pages import Page, offer_page
from django_domain_events.queue.backfill.starting import newest_event_id, start_backfills
from django_domain_events.queue.policy import policy_for
from django_domain_events.timezones import as_utc

_IDLE_SECONDS = 1.0
_NOTE_EVERY = timedelta(minutes=1)


class Walker:
    """One subscriber's backfill. All that it keeps in memory only saves reading ids again."""

    def __init__(
        self, db: Backend, subscriber: Subscriber, on_page: Callable[[Page], None], *, paced: bool = True
    ) -> None:
        self.subscriber, self._db, self._on_page = subscriber, db, on_page
        self._policy = policy_for(subscriber)
        self._pacing = Pacing(db, self._policy, enabled=paced)
        self._publishers = OpenPublishers(db)
        self._stage: object = None
        self._tail_id = self._final_id = 0
        # The ids that are left of a search for late commits, as (after, until).
        self._search: tuple[int, int] | None = None
        #: The last step left events that it could have read next.
        self.has_more = False

    def step(self) -> float:
        """Do at most one page of each walk. Returns the seconds until the next step."""
        started, self.has_more = clocks.monotonic(), False
        rows, newest_id = start_backfills(self._db, self.subscriber), newest_event_id(self._db)
        wait = _IDLE_SECONDS
        if any(row.settled_id < newest_id or row.has_history_left or not row.caught_up_at for row in rows):
            self._final_id = self._publishers.final_id(newest_id)
            self._follow(rows, newest_id)
            if filling := [row for row in rows if row.has_history_left]:
                wait = self._pacing.history_wait() or self._read_history(filling)
        self._note_progress(rows)
        if self._search:
            wait = min(wait, self._pacing.search_wait())
        # Leave the database, and SQLite's write lock, to others for as long again.
        return max(0 if self.has_more else wait, clocks.monotonic() - started)

    def catch_up(self) -> None:
        """Take steps until all that is committed has been offered, except for what others have locked."""
        self.step()
        while self.has_more:
            self.step()

    def _read_history(self, rows: Sequence[Backfill]) -> float:
        after, until = min(row.history_id for row in rows), max(row.history_last_id for row in rows)
        reached_id = self._offer(rows, after, until)
        self._advance(rows, "history_id", after, reached_id)
        # After the last page, the next step has yet to read what was committed meanwhile.
        self.has_more |= reached_id > after
        return _IDLE_SECONDS

    def _follow(self, rows: Sequence[Backfill], newest_id: int) -> None:
        if (stage := {(row.id, row.since, row.has_history_left) for row in rows}) != self._stage:
            # Begin again, so that catching up includes what has committed late during the history.
            self._stage, self._tail_id, self._search = stage, 0, None
        unsettled = min(row.history_last_id if row.has_history_left else row.settled_id for row in rows)
        if unsettled < self._tail_id and not self._pacing.search_wait():
            self._search_for_late_commits(rows, *self._search or (unsettled, self._tail_id))
        self._tail_id = after = max(self._tail_id, unsettled)
        if after < newest_id:
            self._tail_id = self._offer(rows, after, newest_id)
            self.has_more |= after < self._tail_id < newest_id
        if self._tail_id >= newest_id and not any(row.has_history_left for row in rows):
            self._note_caught_up([row for row in rows if row.caught_up_at is None])

    def _search_for_late_commits(self, rows: Sequence[Backfill], after: int, until: int) -> None:
        with self._pacing.searching():
            reached_id = self._offer(rows, after, until)
        self._search = (reached_id, until) if after < reached_id < until else None

    def _offer(self, rows: Sequence[Backfill], after: int, until: int) -> int:
        page = offer_page(self._db, self._policy, rows, after, until)
        settled_id = page.reached_id if page.is_gapless else min(page.reached_id, self._final_id)
        self._advance(rows, "settled_id", after, settled_id)
        if page.added:
            self._on_page(page)
        return page.reached_id

    def _advance(self, rows: Sequence[Backfill], cursor: str, after: int, reached_id: int) -> None:
        """Move the cursors that stand within the stretch that was read."""
        if behind := [row for row in rows if after <= getattr(row, cursor) < reached_id]:
            within = {f"{cursor}__gte": after, f"{cursor}__lt": reached_id}
            self._stored(behind).filter(**within).update(**{cursor: reached_id})
            for row in behind:
                setattr(row, cursor, reached_id)

    def _note_caught_up(self, rows: Sequence[Backfill]) -> None:
        if rows:
            now = self._db.now()
            if self._policy.keeps_order:
                # The history's deliveries have old due times. As after a pause, they are not overdue.
                states = SubscriberState.objects.using(self._db.alias)
                states.filter(name__in=self.subscriber.names).update(resumed_at=now)
            self._stored(rows).update(caught_up_at=now)

    def _note_progress(self, rows: Sequence[Backfill]) -> None:
        # The host's clock only decides when to write, and saves an idle step a statement.
        if any(abs(clocks.now() - as_utc(row.followed_at)) > _NOTE_EVERY for row in rows):
            self._stored(rows).update(followed_at=self._db.now())

    def _stored(self, rows: Sequence[Backfill]) -> QuerySet[Backfill]:
        """These rows, except for any whose history another manager has lengthened since they were read."""
        unchanged = Q()
        for since in {row.since for row in rows}:
            unchanged |= Q(id__in=[row.id for row in rows if row.since == since], since=since)
        return Backfill.objects.using(self._db.alias).filter(unchanged)
