"""The checks that need more than one declaration, and so run once all are known."""

from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.outgoing import prepare_in
from django_domain_events.declarations.registry import Registry
from django_domain_events.declarations.schedules.schedule import Schedule


def check_registry(registry: Registry) -> None:
    """Raises ImproperlyConfigured."""
    for event_type in registry.event_types:
        event_type.check_fields()
    for subscriber in registry.subscribers:
        subscriber.check_events(registry.event_types)
    for schedule in registry.schedules:
        check_schedule(registry, schedule)


def check_schedule(registry: Registry, schedule: Schedule) -> None:
    """Raises ImproperlyConfigured when the schedule's event could not be published."""
    with declaring(f"Schedule {schedule.name!r}"):
        prepare_in(registry, schedule.event, schedule.data)
