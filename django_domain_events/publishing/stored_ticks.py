"""Publishes the ticks of the schedules that were made at run time, many to a transaction.

A batch locks its schedules, so an edit comes wholly before or after a tick, and managers share the work.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import UUID

from django.db import Error as DatabaseFault
from django.db import InternalError, transaction
from django.db.models import Min, QuerySet
from django.db.transaction import TransactionManagementError

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import SCHEDULES
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.schedules.options import read_catch_up, shared_cron
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.exceptions import DomainEventsError, InvalidEvent
from django_domain_events.failures import chain_of, describe_error
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.publishing.batch import PlannedEvent, store_batch
from django_domain_events.publishing.ticks import plan_ticks
from django_domain_events.publishing.uuids import time_ordered_uuids
from django_domain_events.text import as_label

logger = logging.getLogger("django_domain_events")

# A batch ends at the first of these limits. The time bounds how long edits and other tenants wait for it.
_BATCH_SCHEDULES, _BATCH_EVENTS, _BATCH_BYTES, _BATCH_SECONDS = 500, 1000, 8 * 1024 * 1024, 1
# Payloads may be large, so a batch reads only this many at a time.
_READ_AT_ONCE = 100
# A tenant that has had this share of a batch is left out for the rest of the round.
_LARGE_SHARE, _BATCHES_PER_ROUND = 0.1, 20
_SOONEST_RETRY, _LATEST_RETRY = 30, 600
# Each hang costs a thread, and delays all schedules. After this many, the event's others are not tried.
_MOST_HANGS_OF_TENANT, _MOST_HANGS_OF_EVENT = 2, 5
_LOGGED_PER_BATCH = 3
_PROGRESS = ("covered_until", "last_tick", "due_at", "failing_since", "error")


class BatchResult(NamedTuple):
    published: int
    #: Whether more schedules may be due, so that the next batch should follow at once.
    has_more: bool


def stored_schedules(db: Backend) -> QuerySet[StoredSchedule]:
    return StoredSchedule.objects.using(db.alias)


def as_schedule(row: StoredSchedule) -> Schedule:
    """Runs the event's own code, such as `upgrade`. Raises InvalidEvent if the event no longer fits."""
    data, event_type = row.data, get_registry().event_type(row.event_name)
    if event_type is not None:
        data = event_type.decode(data, row.version or 1)
    elif row.version is not None:
        raise InvalidEvent(f"{row.event_name}: the code no longer declares this event.")
    cron, catch_up = shared_cron(row.cron, row.timezone), read_catch_up(row.catch_up)
    return Schedule(row.name, row.cron, cron.zone, catch_up, row.event_name, data, row.tenant or None, cron)


def next_tick(row: StoredSchedule, after: int) -> int:
    cron = shared_cron(row.cron, row.timezone)
    return int(cron.next_tick(datetime.fromtimestamp(after, UTC)).timestamp())


def label_of(row: StoredSchedule) -> str:
    return f"{row.name} of the tenant {as_label(row.tenant)}" if row.tenant else str(row.name)


class StoredTicks:
    """One thread at a time calls `publish_batch`. If it hangs, another may take its place."""

    def __init__(self, db: Backend) -> None:
        #: The schedules whose code some thread is running. A thread that hangs leaves its own here.
        #: They go by `id()`, because a hung schedule and its mended form are equal as models.
        self.running: dict[int, StoredSchedule] = {}
        self._db = db
        self._declared = {(one.name, one.tenant or "") for one in get_registry().schedules}
        self._left_out: set[str] = set()
        self._batches_in_round = 0

    def next_due_at(self) -> int | None:
        first: int | None = stored_schedules(self._db).aggregate(first=Min("due_at"))["first"]
        return first

    def publish_batch(self, now: datetime) -> BatchResult:
        db = self._db
        with db.writing():
            due = stored_schedules(db).filter(due_at__lte=int(now.timestamp()))
            # The order is the index's own. With any other, MySQL would lock every due row.
            due = due.exclude(tenant__in=sorted(self._left_out)).order_by("due_at")
            with db.indexes_only():
                ids = list(
                    due.select_for_update(skip_locked=True).values_list("id", flat=True)[:_BATCH_SCHEDULES]
                )
            done, planned = self._plan(ids, now) if ids else ([], [])
            progress = {row.pk: {name: getattr(row, name) for name in _PROGRESS} for row in done}
            db.update_rows(SCHEDULES, progress)
            store_batch(db, planned)
        has_more = len(ids) == _BATCH_SCHEDULES or len(done) < len(ids)
        had_left_out = bool(self._left_out)
        self._take_turns(done, has_more)
        return BatchResult(len(planned), has_more or had_left_out)

    def _take_turns(self, done: Sequence[StoredSchedule], has_more: bool) -> None:
        """So a tenant with many due schedules keeps the others waiting for one batch, and not for all."""
        self._batches_in_round += 1
        if has_more and self._batches_in_round < _BATCHES_PER_ROUND:
            counts = Counter(row.tenant for row in done)
            self._left_out |= {name for name, count in counts.items() if count >= len(done) * _LARGE_SHARE}
        else:
            self._left_out, self._batches_in_round = set(), 0

    def _plan(self, ids: list[int], now: datetime) -> tuple[list[StoredSchedule], list[PlannedEvent]]:
        """Returns the first of these schedules, with their new progress, and the events of their ticks."""
        done: list[StoredSchedule] = []
        planned: list[PlannedEvent] = []
        new_errors: list[tuple[StoredSchedule, Exception]] = []
        size, until, uuids = 0, time.monotonic() + _BATCH_SECONDS, time_ordered_uuids(len(ids))
        with self._savepoint(done):
            for row in self._read(ids):
                try:
                    ticks = self._advance(row, now, uuids)
                except Exception as error:
                    has_failed_query = any(isinstance(cause, DatabaseFault) for cause in chain_of(error))
                    # An earlier schedule may have broken the transaction. So only a batch's first is blamed
                    # for a failed query, and any other is left for the next batch.
                    if not (has_failed_query and done):
                        done.append(row)
                        if _record_failure(row, error, int(now.timestamp())):
                            new_errors.append((row, error))
                    if has_failed_query:
                        transaction.set_rollback(True, self._db.alias)
                        break
                else:
                    done.append(row)
                    planned += ticks
                    size += sum(len(tick.new.data) for tick in ticks)
                if len(planned) >= _BATCH_EVENTS or size >= _BATCH_BYTES or time.monotonic() > until:
                    break
        _log(new_errors)
        return done, planned

    @contextmanager
    def _savepoint(self, done: Sequence[StoredSchedule]) -> Iterator[None]:
        """Keeps a failed query in the project's code from ending the batch's transaction."""
        try:
            with transaction.atomic(self._db.alias):
                yield
        except (InternalError, TransactionManagementError):
            # That code has caught its own error, so our next statement has failed. What is done still counts.
            if not done:
                raise

    def _read(self, ids: list[int]) -> Iterator[StoredSchedule]:
        for chunk in chunks(ids, _READ_AT_ONCE):
            rows = stored_schedules(self._db).in_bulk(chunk)
            yield from (rows[id] for id in chunk)

    def _advance(self, row: StoredSchedule, now: datetime, uuids: Iterator[UUID]) -> list[PlannedEvent]:
        """Plan the schedule's due ticks, and move its progress past them."""
        covered = max(row.covered_until, int(now.timestamp()))
        if (row.name, row.tenant) in self._declared:
            # These ticks are the declared schedule's. They must not be caught up on if a deploy is undone.
            row.covered_until = covered
            raise DomainEventsError("The code now declares a schedule of this name. Remove the stored one.")
        self._refuse_if_hanging(row)
        self.running[id(row)] = row
        try:
            schedule = as_schedule(row)
            ticks = schedule.due_ticks(datetime.fromtimestamp(row.covered_until, UTC), now)
            planned = plan_ticks(self._db, schedule, ticks, uuids)
        finally:
            del self.running[id(row)]
        row.due_at, row.covered_until = next_tick(row, covered), covered
        row.last_tick = int(ticks[-1].timestamp()) if ticks else row.last_tick
        row.failing_since, row.error = None, ""
        return planned

    def _refuse_if_hanging(self, row: StoredSchedule) -> None:
        hanging = [one for one in tuple(self.running.values()) if one.event_name == row.event_name]
        if any(one.pk == row.pk and one.data == row.data for one in hanging):
            raise DomainEventsError("The code that publishes its event hangs. It waits until that returns.")
        of_tenant = sum(one.tenant == row.tenant for one in hanging)
        if of_tenant >= _MOST_HANGS_OF_TENANT or len(hanging) >= _MOST_HANGS_OF_EVENT:
            raise DomainEventsError("Other schedules of its event hang. It waits until they return.")


def _record_failure(row: StoredSchedule, error: Exception, now: int) -> bool:
    """The ticks stay owed, and the waits double. Returns whether the error is another than before."""
    before, row.error = row.error, describe_error(error).summary
    row.failing_since = row.failing_since or now
    row.due_at = now + min(max(now - row.failing_since, _SOONEST_RETRY), _LATEST_RETRY)
    return bool(row.error != before)


def _log(errors: Sequence[tuple[StoredSchedule, Exception]]) -> None:
    for row, error in errors[:_LOGGED_PER_BATCH]:
        logger.error("Schedule %s could not publish, and will try again.", label_of(row), exc_info=error)
    if (more := len(errors) - _LOGGED_PER_BATCH) > 0:
        logger.error("%d more schedules could not publish. `domain_events status` counts them.", more)
