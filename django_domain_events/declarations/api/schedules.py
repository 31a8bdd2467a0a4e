"""The `schedule` function."""

from datetime import tzinfo
from typing import Any

from django_domain_events.conf import must_be
from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.events.event_type import event_type_of
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.registry import current_registry
from django_domain_events.declarations.schedules.options import read_catch_up, read_cron, read_timezone
from django_domain_events.declarations.schedules.schedule import CatchUp, Schedule
from django_domain_events.declarations.validation import check_schedule
from django_domain_events.tenancy import Tenant, tenant_text


def schedule(
    cron: str,
    event: EventInstance | str,
    data: Any = None,
    *,
    name: str | None = None,
    timezone: str | tzinfo | None = None,
    catch_up: CatchUp = "latest",
    tenant: Tenant = None,
) -> None:
    """Publish `event`, an instance or a name with `data`, once per tick however many managers run.

    `timezone` defaults to TIME_ZONE, and `name` to the event's. The ticks have `tenant`, and never the
    current one. Raises ImproperlyConfigured.
    """
    with declaring(f"schedule({cron!r})"):
        event_name = _name_of(event)
        zone = read_timezone(timezone)
        declared = Schedule(
            name=event_name if name is None else read_name(name, "name"),
            cron=cron,
            timezone=zone,
            catch_up=read_catch_up(catch_up),
            event=event,
            data={} if data is None and isinstance(event, str) else data,
            tenant=tenant_text(tenant),
            _ticks=read_cron(cron, zone),
        )
    registry = current_registry()
    if registry.is_scratch:
        # A test's registry has no discovery, so check now. In the real registry the event may not be declared
        # yet, so the check waits for the end of discovery.
        check_schedule(registry, declared)
    registry.add_schedule(declared)


def _name_of(event: object) -> str:
    if isinstance(event, str):
        return read_name(event, "the event's name")
    if not isinstance(event, type) and (event_type := event_type_of(event)):
        return event_type.name
    raise must_be(
        "the event", "a name, or an instance of a named DomainEvent class or of a declared class", event
    )
