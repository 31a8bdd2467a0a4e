"""Publishes a schedule's ticks. The database lets one publisher win each tick, so there is no leader."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from uuid import UUID

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.models import Event
from django_domain_events.models.bookkeeping import ScheduleState
from django_domain_events.publishing.batch import PlannedEvent, store_batch
from django_domain_events.publishing.prepare import prepare
from django_domain_events.publishing.publication import Publication


def runs_schedules(db: Backend) -> bool:
    """Whether this database runs schedules.

    If every shard did, each tick would be published once for each shard. So only the app's own database does.
    """
    return db is database()


def publish_due_ticks(db: Backend, schedule: Schedule, now: datetime, known_since: datetime) -> int:
    """Publish the ticks up to `now` that nobody has yet. Returns how many.

    A schedule that is new, or whose timing has changed, reaches back no further than `known_since`.
    """
    states = ScheduleState.objects.using(db.alias)
    timing, since = timing_of(schedule), int(known_since.timestamp())
    while True:
        state = states.filter(name=schedule.name).first()
        if state is None:
            new = ScheduleState(name=schedule.name, timing=timing, covered_until=since)
            with db.read_committed():
                states.bulk_create([new], ignore_conflicts=True)
            continue
        start = state.covered_until if state.timing == timing else max(state.covered_until, since)
        ticks = schedule.due_ticks(datetime.fromtimestamp(start, UTC), now) if start < now.timestamp() else []
        if not ticks and state.timing == timing:
            return 0
        with db.writing():
            won = states.filter(pk=state.pk, covered_until=state.covered_until).update(
                timing=timing,
                covered_until=max(start, int(now.timestamp())),
                last_tick=int(ticks[-1].timestamp()) if ticks else state.last_tick,
            )
            if won:
                store_batch(db, plan_ticks(db, schedule, ticks))
                return len(ticks)


def timing_of(schedule: Schedule) -> str:
    return f"{schedule.cron} {schedule.timezone}"


def plan_ticks(
    db: Backend, schedule: Schedule, ticks: Sequence[datetime], uuids: Iterator[UUID] | None = None
) -> list[PlannedEvent]:
    """Runs the project's code, such as `when`, and writes nothing. Raises InvalidEvent."""
    planned = []
    for tick in ticks:
        publication = Publication(db.alias, tenant=schedule.tenant, scheduled_for=tick)
        outgoing = prepare(schedule.event, schedule.data)
        planned.append(PlannedEvent(publication, outgoing, publication.plan_for_batch(outgoing, uuids)))
    return planned


def publish_tick(db: Backend, schedule: Schedule, tick: datetime) -> Event:
    planned = plan_ticks(db, schedule, [tick])
    with db.writing():
        return store_batch(db, planned)[0]
