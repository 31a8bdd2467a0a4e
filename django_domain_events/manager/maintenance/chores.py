"""A manager's chores. Each is safe to run from all managers at once, so there is no leader."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

from django_domain_events.backends.base import Backend
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.manager.maintenance.scheduler import Scheduler
from django_domain_events.manager.protocol import WorkerSpec
from django_domain_events.models.bookkeeping import ManagerRecord, SubscriberStats
from django_domain_events.operations.purging import purge_in_batches
from django_domain_events.operations.tidying import tidy_partitions
from django_domain_events.queue.breakers.undeclared import close_undeclared
from django_domain_events.queue.changed_limits import wake_after_changed_limits
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.stranded import mend_stranded

if TYPE_CHECKING:
    from django_domain_events.manager.maintenance.backfiller import Backfiller

_STRANDED_SECONDS = 5
_CHANGED_LIMITS_SECONDS = 60
_TIDY_SECONDS = 300
_KEEP_STATS = {SubscriberStats.MINUTE: timedelta(hours=3), SubscriberStats.HOUR: timedelta(days=8)}
_KEEP_DEAD_MANAGERS = timedelta(days=1)


class Maintenance:
    """Each chore does one short step, and returns the seconds until its next."""

    def __init__(self, spec: WorkerSpec, db: Backend, notify: Callable[[], None]) -> None:
        #: Set to ask for a `step` now.
        self.wakeup = threading.Event()
        #: Called every few seconds while any group is open.
        self.on_open_groups: Callable[[], None] = lambda: None
        self._spec, self._db, self._notify = spec, db, notify
        served = self._served = spec.options.served()
        self._names = [name for subscriber in served for name in subscriber.names]
        self._queues = sorted({subscriber.queue for subscriber in served})
        self._purge: Iterator[int] | None = None
        self._tidying: Iterator[None] | None = None
        self._searched_seconds = 0.0
        self._scheduler = Scheduler(db, notify, once=spec.options.once)
        self._backfiller = _backfiller(db, served, notify, once=spec.options.once)
        chores = (
            self._heartbeat,
            self._scheduler.step_in_background,
            *([self._backfiller.step] if self._backfiller else []),
            self._unblock_stranded,
            self._wake_after_changed_limits,
            self._purge_some,
            self._tidy_partitions,
            self._delete_stale_records,
        )
        self._due_at = dict.fromkeys(chores, 0.0)
        self._not_yet_done = set(chores)

    def has_done_a_round(self) -> bool:
        return not self._not_yet_done

    def expect_tick(self, seconds: float | None) -> None:
        """The dispatcher's thread tells when the first stored schedule is due."""
        if self._scheduler.expect_tick(seconds):
            self.wakeup.set()

    def step(self) -> float:
        ticking = self._scheduler.step_in_background
        if self._due_at[ticking] < math.inf:
            # Never before now, so that chores which are overdue come first.
            stored_at = max(self._scheduler.stored_due_at, time.monotonic())
            self._due_at[ticking] = min(self._due_at[ticking], stored_at)
        chore = min(self._due_at, key=self._due_at.__getitem__)
        started = time.monotonic()
        if self._due_at[chore] <= started:
            # Set first, so that a chore that keeps raising lets the others have their turn.
            self._due_at[chore] = started
            wait = chore()
            if not self._is_midway(chore):
                self._not_yet_done.discard(chore)
                if self._spec.options.once and chore != self._heartbeat:
                    wait = math.inf
            self._due_at[chore] = time.monotonic() + wait
        return min(self._due_at.values()) - time.monotonic()

    def _is_midway(self, chore: Callable[[], float]) -> bool:
        if chore == self._scheduler.step_in_background:
            return self._scheduler.is_midway
        if self._backfiller and chore == self._backfiller.step:
            return self._backfiller.is_midway
        if chore == self._tidy_partitions:
            return self._tidying is not None
        return chore == self._purge_some and self._purge is not None

    def _heartbeat(self) -> float:
        options, manager, now = self._spec.options, self._spec.manager, self._db.now()
        lease = get_settings().lease
        records = ManagerRecord.objects.using(self._db.alias)
        current = {
            "heartbeat_at": now,
            "alive_until": now + timedelta(seconds=lease),
            "queues": self._queues,
            "subscribers": self._names,
        }
        if not records.filter(id=manager.id).update(**current):
            records.create(
                id=manager.id,
                host=manager.host,
                pid=manager.pid,
                processes=options.processes,
                threads=options.threads,
                started_at=now,
                **current,
            )
        return lease / 3

    def _unblock_stranded(self) -> float:
        started = time.monotonic()
        unblocked, has_open_groups = mend_stranded(self._db, self._served)
        if unblocked:
            self._notify()
        if has_open_groups:
            self.on_open_groups()
        return max(_STRANDED_SECONDS, (time.monotonic() - started) * 20)

    def _wake_after_changed_limits(self) -> float:
        """Not only at the start: in a rolling deploy, an old manager may hold a partition again."""
        closed = close_undeclared(self._db, [policy_for(each).breakers for each in self._served])
        if closed + wake_after_changed_limits(self._db, self._served):
            self._notify()
            return 0.1
        return _CHANGED_LIMITS_SECONDS

    def _purge_some(self) -> float:
        started = time.monotonic()
        batches, self._purge = self._purge or purge_in_batches(self._db), None
        deleted = next(batches, None)
        spent = time.monotonic() - started
        if deleted is not None:
            self._purge = batches
            self._searched_seconds += 0 if deleted else spent
            # Leave the database, and SQLite's write lock, to others for as long again.
            return spent
        # Every pass walks the old events that must stay. The longer that took, the longer the pause.
        searched, self._searched_seconds = self._searched_seconds, 0
        retentions = [get_settings().retention, *(kind.retention for kind in get_registry().event_types)]
        shortest = min((seconds for seconds in retentions if seconds is not None), default=math.inf)
        return max(min(max(shortest / 10, 2), 60), searched * 20)

    def _tidy_partitions(self) -> float:
        started = time.monotonic()
        steps, self._tidying = self._tidying or tidy_partitions(self._db), None
        for _ in steps:
            self._tidying = steps
            # A step may hold a subscriber's lock, so leave most of the time to its claims.
            return 0 if self._spec.options.once else (time.monotonic() - started) * 10
        return _TIDY_SECONDS

    def _delete_stale_records(self) -> float:
        now, stats = self._db.now(), SubscriberStats.objects.using(self._db.alias)
        stale = [
            ManagerRecord.objects.using(self._db.alias).filter(alive_until__lt=now - _KEEP_DEAD_MANAGERS),
            *(
                stats.filter(span=span, start__lt=(now - keep).timestamp())
                for span, keep in _KEEP_STATS.items()
            ),
        ]
        for rows in stale:
            # Read first: an idle manager should not take SQLite's write lock for nothing.
            if rows.exists():
                with self._db.read_committed():
                    rows.delete()
        return 600


def _backfiller(
    db: Backend, served: Sequence[Subscriber], notify: Callable[[], None], *, once: bool
) -> "Backfiller | None":
    if not (subscribers := [each for each in served if each.backfill is not None]):
        return None
    from django_domain_events.manager.maintenance.backfiller import Backfiller

    return Backfiller(db, subscribers, notify, once=once)
