"""Sets and removes the schedules that are made at run time, and pauses schedules of either kind."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from typing import Any

from django.db.models import QuerySet

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.conf import must_be
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.event_type import MISSING
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.schedules.options import (
    read_catch_up,
    read_timezone,
    shared_cron,
    timezone_name,
)
from django_domain_events.declarations.schedules.schedule import CatchUp, Schedule
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.bookkeeping import ScheduleState
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.publishing.commit import wake_on_commit
from django_domain_events.publishing.prepare import prepare
from django_domain_events.publishing.stored_ticks import next_tick, stored_schedules
from django_domain_events.publishing.ticks import timing_of
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current
from django_domain_events.text import as_label, did_you_mean, one_line

_DEFINITION = ("cron", "timezone", "catch_up", "event_name", "version", "data")
_LONGEST_CRON = 1000
# A tick that is owed for longer was missed in a downtime, and a new timing does not reach back to it.
_JUST_DUE_SECONDS = 60


class InvalidSchedule(DomainEventsError, ValueError):
    """An argument of `set_schedule` is wrong. Nothing was written."""


def set_schedule(
    name: str,
    cron: str,
    event: object,
    data: Any = None,
    *,
    timezone: str | tzinfo | None = None,
    catch_up: CatchUp = "latest",
    tenant: "Tenant | Current" = CURRENT,
) -> int:
    """Store a schedule, or replace the tenant's schedule of that name, in the caller's transaction.

    The options are those of `schedule`. A paused schedule stays paused. Returns 0 if nothing has changed.
    Raises InvalidEvent for the event, and DomainEventsError for anything else that is wrong.
    """
    db, owner = database(), given_or_current(tenant)
    with _reading():
        wanted = StoredSchedule(name=read_name(name, "name"), tenant=owner or "")
        wanted.timezone = timezone_name(read_timezone(timezone))
        wanted.cron, wanted.catch_up = read_expression(cron, wanted.timezone), read_catch_up(catch_up)
        refuse_declared_name(db, wanted.name, owner)
    outgoing = prepare(event, MISSING if data is None else data)
    wanted.event_name, wanted.data = outgoing.name, outgoing.data
    wanted.version = outgoing.version if outgoing.event_type else None
    return int(_store(db, wanted))


def remove_schedule(name: str, *, tenant: "Tenant | Current" = CURRENT) -> int:
    """Delete a schedule that `set_schedule` has stored. Returns 0 if there is none.

    With no tenant given or current, the name alone is enough unless several tenants have it.
    Raises DomainEventsError then, and for a schedule that the code declares.
    """
    db = database()
    with db.read_committed():
        found = _find(db, name, tenant, declared_first=False)
    if isinstance(found, Schedule):
        raise DomainEventsError(f"The code declares the schedule {name!r}. Remove it there, or pause it.")
    if found is None:
        return 0
    with db.writing():
        return stored_schedules(db).filter(pk=found.pk).delete()[0]


def pause_schedule(name: str, *, tenant: "Tenant | Current" = CURRENT) -> int:
    """Skip a declared or stored schedule's ticks until it is resumed. Returns 0 if it was paused already.

    It is found as in `remove_schedule`. Raises DomainEventsError if there is none.
    """
    db = database()
    return int(set_schedule_paused(db, find_schedule(db, name, tenant), True))


def resume_schedule(name: str, *, tenant: "Tenant | Current" = CURRENT) -> int:
    """Go on with the next tick, whatever `catch_up` says. Returns 0 if the schedule was not paused."""
    db = database()
    return int(set_schedule_paused(db, find_schedule(db, name, tenant), False))


def find_schedule(db: Backend, name: str, tenant: "Tenant | Current") -> Schedule | StoredSchedule:
    """Raises DomainEventsError."""
    with db.read_committed():
        found = _find(db, name, tenant, declared_first=True)
    if found is None:
        owner = given_or_current(tenant)
        whose = "There is" if owner is None else f"The tenant {as_label(owner)} has"
        hint = did_you_mean(name, (one.name for one in get_registry().schedules if one.name != name))
        raise DomainEventsError(f"{whose} no schedule named {name!r}.{hint}")
    return found


@reruns_after_deadlock
def set_schedule_paused(db: Backend, schedule: Schedule | StoredSchedule, paused: bool) -> bool:
    """Returns whether that changed anything."""
    with db.writing():
        if isinstance(schedule, Schedule):
            return _set_declared_paused(db, schedule, paused)
        row = stored_schedules(db).filter(pk=schedule.pk).select_for_update().first()
        if row is None or row.paused == paused:
            return False
        row.covered_until = max(row.covered_until, int(db.now().timestamp()))
        # The manager works out the next tick, so that it is the one to report a zone that has gone.
        row.due_at = None if paused else row.covered_until
        row.failing_since, row.error = None, ""
        row.save(update_fields=["covered_until", "due_at", "failing_since", "error"])
        wake_on_commit(db)
        return True


def is_paused(db: Backend, schedule: Schedule | StoredSchedule) -> bool:
    if isinstance(schedule, StoredSchedule):
        return schedule.paused
    states = ScheduleState.objects.using(db.alias)
    return states.filter(name=schedule.name, covered_until=ScheduleState.PAUSED).exists()


def read_expression(cron: object, zone_name: str) -> str:
    """The expression with single spaces. Raises ValueError."""
    if not isinstance(cron, str) or len(cron) > _LONGEST_CRON:
        raise must_be("cron", f'text of up to {_LONGEST_CRON} characters, such as "0 9 * * mon"', cron)
    expression = " ".join(cron.split())
    shared_cron(expression, zone_name)
    return expression


def refuse_declared_name(db: Backend, name: str, tenant: str | None) -> None:
    """Raises ValueError. A name that the code comes to declare takes nothing from other tenants."""
    declared = _declared(name)
    if declared and (declared.tenant == tenant or not named(db, name, tenant).exists()):
        raise ValueError(f"the code declares a schedule named {name!r}. Choose another name.")


def named(db: Backend, name: str, tenant: str | None) -> QuerySet[StoredSchedule]:
    return stored_schedules(db).filter(name=name, tenant=tenant or "")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InvalidSchedule(f"Schedule: {one_line(str(error), 1000)}") from None


def _declared(name: str) -> Schedule | None:
    return next((one for one in get_registry().schedules if one.name == name), None)


def _find(
    db: Backend, name: str, tenant: "Tenant | Current", *, declared_first: bool
) -> Schedule | StoredSchedule | None:
    with _reading():
        name = read_name(name, "name")
    owner, declared = given_or_current(tenant), _declared(name)
    any_tenant = tenant is CURRENT and owner is None
    if declared and not (any_tenant or declared.tenant == owner):
        declared = None
    if declared and declared_first:
        return declared
    if found := named(db, name, owner).first() or declared:
        return found
    others = list(stored_schedules(db).filter(name=name)[:2]) if any_tenant else []
    if len(others) > 1:
        raise DomainEventsError(f"Several tenants have a schedule named {name!r}. Give the tenant too.")
    return others[0] if others else None


@reruns_after_deadlock
def _store(db: Backend, wanted: StoredSchedule) -> bool:
    rows = named(db, wanted.name, wanted.tenant)
    with db.writing():
        # Without a lock, which would hold up its ticks for as long as a deploy's transaction lasts.
        row = rows.first()
        if row and not row.error and _definition(row) == _definition(wanted):
            return False
        now = int(db.now().timestamp())
        wanted.covered_until, wanted.due_at = now, next_tick(wanted, now)
        # A locking read of a missing row would lock its gap, and make MySQL's writers deadlock.
        row = row and rows.select_for_update().first()
        while row is None:
            stored_schedules(db).bulk_create([wanted], ignore_conflicts=True)
            row = rows.select_for_update().first()
        if row.error or _definition(row) != _definition(wanted):
            _replace(row, wanted, now)
        wake_on_commit(db)
        return True


def _definition(row: StoredSchedule) -> list[str]:
    """As text, since Python finds 1 and True equal."""
    return [json.dumps(getattr(row, field), sort_keys=True) for field in _DEFINITION]


def _replace(row: StoredSchedule, wanted: StoredSchedule, now: int) -> None:
    if (row.cron, row.timezone) != (wanted.cron, wanted.timezone):
        # A tick of both timings may have come due a moment ago, and no manager has got to it yet.
        owed = row.due_at or 0
        is_shared = now - _JUST_DUE_SECONDS <= owed <= now and next_tick(wanted, owed - 1) == owed
        row.covered_until = max(row.covered_until, owed - 1 if is_shared else now)
    for field in _DEFINITION:
        setattr(row, field, getattr(wanted, field))
    row.due_at = None if row.paused else next_tick(row, row.covered_until)
    row.failing_since, row.error = None, ""
    row.save()


def _set_declared_paused(db: Backend, schedule: Schedule, paused: bool) -> bool:
    states, now = ScheduleState.objects.using(db.alias), int(db.now().timestamp())
    new = ScheduleState(name=schedule.name, timing=timing_of(schedule), covered_until=now)
    if not states.filter(name=schedule.name).exists():
        states.bulk_create([new], ignore_conflicts=True)
    state = states.select_for_update().get(name=schedule.name)
    if state.paused == paused:
        return False
    state.covered_until = ScheduleState.PAUSED if paused else max(now, state.last_tick or 0)
    state.save(update_fields=["covered_until"])
    return True
