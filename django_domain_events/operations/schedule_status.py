"""How the schedules are doing. Of the stored ones, which may be very many, only a few are read."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from django.db.models import QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.bookkeeping import ScheduleState
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.publishing.stored_ticks import next_tick, stored_schedules
from django_domain_events.publishing.ticks import runs_schedules
from django_domain_events.queue.counts import Count
from django_domain_events.redaction import Redactor

STORED_SHOWN, _MOST_COUNTED = 10, 10_000


@dataclass(frozen=True)
class ScheduleStatus:
    name: str
    cron: str
    timezone: str
    last_tick: datetime | None
    #: None while it is paused, or if its timing cannot be read any more.
    next_tick: datetime | None
    event: str
    tenant: str | None
    paused: bool
    #: None for a schedule that the code declares.
    id: int | None = None
    #: Why it cannot publish, already redacted.
    error: str = ""


class StoredCounts(NamedTuple):
    total: Count = Count()
    failing: Count = Count()


def schedule_statuses(db: Backend, now: datetime) -> tuple[list[ScheduleStatus], StoredCounts]:
    """All declared schedules, and then the first stored ones, of which those that fail come first."""
    if not runs_schedules(db):
        return [], StoredCounts()
    declared, stored = declared_statuses(db, now), stored_schedules(db)
    if not (first := list(stored.order_by("name", "tenant")[:STORED_SHOWN])):
        return declared, StoredCounts()
    failing = failing_schedules(stored)
    shown = list(dict.fromkeys([*failing.order_by("failing_since")[:STORED_SHOWN], *first]))[:STORED_SHOWN]
    return declared + stored_statuses(shown, now), StoredCounts(count_some(stored), count_some(failing))


def declared_statuses(db: Backend, now: datetime) -> list[ScheduleStatus]:
    schedules = sorted(get_registry().schedules, key=lambda one: one.name)
    rows = ScheduleState.objects.using(db.alias).filter(name__in=[one.name for one in schedules])
    states = {state.name: state for state in rows}
    statuses = []
    for one in schedules:
        state = states.get(one.name) or ScheduleState()
        ticks = _moment(state.last_tick), None if state.paused else one.next_tick(now)
        statuses.append(
            ScheduleStatus(
                one.name, one.cron, str(one.timezone), *ticks, one.event_name, one.tenant, state.paused
            )
        )
    return statuses


def stored_statuses(rows: Iterable[StoredSchedule], now: datetime) -> list[ScheduleStatus]:
    return [
        ScheduleStatus(
            row.name,
            row.cron,
            row.timezone,
            _moment(row.last_tick),
            None if row.paused else _next_tick(row, now),
            row.event_name,
            row.tenant or None,
            row.paused,
            row.pk,
            row.error and Redactor(row.data).redact(row.error),
        )
        for row in rows
    ]


def failing_schedules(rows: QuerySet[StoredSchedule]) -> QuerySet[StoredSchedule]:
    return rows.filter(failing_since__isnull=False)


def count_some(rows: QuerySet[StoredSchedule]) -> Count:
    return Count.up_to(_MOST_COUNTED, rows.order_by().values("pk")[: _MOST_COUNTED + 1].count())


def _next_tick(row: StoredSchedule, now: datetime) -> datetime | None:
    try:
        return _moment(next_tick(row, int(now.timestamp())))
    except ValueError:
        # This host does not know the zone. That must not take the whole status with it.
        return None


def _moment(seconds: int | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
