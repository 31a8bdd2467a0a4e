"""A manager's chores. Each is safe to run from all managers at once, so there is no leader."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta

from django_domain_events.backends.base import Backend
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.manager.protocol import WorkerSpec
from django_domain_events.models.bookkeeping import ManagerRecord, SubscriberStats
from django_domain_events.operations.purging import purge_in_batches
from django_domain_events.operations.tidying import tidy_partitions
from django_domain_events.queue.breakers.undeclared import close_undeclared
from django_domain_events.queue.changed_limits import wake_after_changed_limits
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.stranded import mend_stranded

_STRANDED_SECONDS = 5
_CHANGED_LIMITS_SECONDS = 60
_TIDY_SECONDS = 300
_STALE_RECORDS_SECONDS = 600
_KEEP_STATS = {SubscriberStats.MINUTE: timedelta(hours=3), SubscriberStats.HOUR: timedelta(days=8)}
_KEEP_DEAD_MANAGERS = timedelta(days=1)


class Chore(ABC):
    @abstractmethod
    def step(self) -> float:
        """Do one short step. Returns the seconds until the next."""

    def is_midway(self) -> bool:
        """Whether the present round needs more steps. `--once` waits for one whole round."""
        return False


class Heartbeat(Chore):
    def __init__(self, db: Backend, spec: WorkerSpec, served: Sequence[Subscriber]) -> None:
        self._db, self._spec = db, spec
        self._names = [name for subscriber in served for name in subscriber.names]
        self._queues = sorted({subscriber.queue for subscriber in served})

    def step(self) -> float:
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


class MendStranded(Chore):
    def __init__(
        self,
        db: Backend,
        served: Sequence[Subscriber],
        notify: Callable[[], None],
        on_open_groups: Callable[[], None],
    ) -> None:
        self._db, self._served, self._notify, self._on_open_groups = db, served, notify, on_open_groups

    def step(self) -> float:
        started = time.monotonic()
        unblocked, has_open_groups = mend_stranded(self._db, self._served)
        if unblocked:
            self._notify()
        if has_open_groups:
            self._on_open_groups()
        return max(_STRANDED_SECONDS, (time.monotonic() - started) * 20)


class ApplyChangedLimits(Chore):
    """Not only at the start: in a rolling deploy, an old manager may hold a partition again."""

    def __init__(self, db: Backend, served: Sequence[Subscriber], notify: Callable[[], None]) -> None:
        self._db, self._served, self._notify = db, served, notify

    def step(self) -> float:
        closed = close_undeclared(self._db, [policy_for(each).breakers for each in self._served])
        if closed + wake_after_changed_limits(self._db, self._served):
            self._notify()
            return 0.1
        return _CHANGED_LIMITS_SECONDS


class Purge(Chore):
    def __init__(self, db: Backend) -> None:
        self._db = db
        self._batches: Iterator[int] | None = None
        self._searched_seconds = 0.0

    def is_midway(self) -> bool:
        return self._batches is not None

    def step(self) -> float:
        started = time.monotonic()
        batches, self._batches = self._batches or purge_in_batches(self._db), None
        deleted = next(batches, None)
        spent = time.monotonic() - started
        if deleted is not None:
            self._batches = batches
            self._searched_seconds += 0 if deleted else spent
            # Leave the database, and SQLite's write lock, to others for as long again.
            return spent
        # Every pass walks the old events that must stay. The longer that took, the longer the pause.
        searched, self._searched_seconds = self._searched_seconds, 0
        retentions = [get_settings().retention, *(kind.retention for kind in get_registry().event_types)]
        shortest = min((seconds for seconds in retentions if seconds is not None), default=math.inf)
        return max(min(max(shortest / 10, 2), 60), searched * 20)


class TidyPartitions(Chore):
    def __init__(self, db: Backend, *, once: bool) -> None:
        self._db, self._once = db, once
        self._steps: Iterator[None] | None = None

    def is_midway(self) -> bool:
        return self._steps is not None

    def step(self) -> float:
        started = time.monotonic()
        steps, self._steps = self._steps or tidy_partitions(self._db), None
        for _ in steps:
            self._steps = steps
            # A step may hold a subscriber's lock, so leave most of the time to its claims.
            return 0 if self._once else (time.monotonic() - started) * 10
        return _TIDY_SECONDS


class DeleteStaleRecords(Chore):
    def __init__(self, db: Backend) -> None:
        self._db = db

    def step(self) -> float:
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
        return _STALE_RECORDS_SECONDS
