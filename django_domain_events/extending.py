"""For apps that build on this one. Importing this needs loaded apps, as importing models does."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any, Unpack

from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.api.subscribers import subscribing
from django_domain_events.declarations.events.event_type import event_type_of
from django_domain_events.declarations.names import compile_patterns, read_name
from django_domain_events.declarations.registry import Registry, current_registry
from django_domain_events.declarations.subscribers.options import Options
from django_domain_events.durations import Duration, to_seconds
from django_domain_events.models.fields import ExactCharField
from django_domain_events.models.unicode_text import convert_to_unicode
from django_domain_events.tenancy import current_tenant, tenant_text

__all__ = [
    "TenantField",
    "convert_to_unicode",
    "current_tenant",
    "declarations_of",
    "event_names",
    "extend_subscriber",
    "name_matches",
    "to_timedelta",
]


def extend_subscriber(
    handler: Callable[..., Any], *events: type[EventInstance] | str, **options: Unpack[Options]
) -> None:
    """Subscribe a handler, or add events to its subscriber. Each call must give the same options."""
    subscribing(Registry.extend_subscription, events, options)(handler)


def declarations_of(app: str) -> dict[Any, Any]:
    """A dict for an app's own declarations. `override_subscribers` treats it as it does subscribers."""
    return current_registry().of_extensions.setdefault(app, {})


def event_names(event: type[EventInstance] | str) -> tuple[str, ...]:
    """An event's name today, and then its former ones. Raises ValueError for a pattern or a base class."""
    if isinstance(event, str):
        declared = current_registry().event_type(read_name(event, "an event's name"))
        return tuple(declared.names) if declared else (event,)
    if not isinstance(event, type) or (declared := event_type_of(event)) is None:
        raise ValueError(
            f"{event!r} is neither a DomainEvent class with a name, nor a declared class, nor a name."
        )
    return tuple(declared.names)


def name_matches(name: str, patterns: Iterable[str]) -> bool:
    """Whether a subscriber to these names and `*` patterns would get an event of this name."""
    return compile_patterns(patterns).match(name) is not None


def to_timedelta(duration: Duration, what: str) -> timedelta:
    """Read a duration from zero to a year. Raises InvalidDuration, which calls the value `what`."""
    return timedelta(seconds=to_seconds(duration, what, allow_zero=True))


class TenantField(ExactCharField):
    """A column like `Event.tenant`. It takes what `tenant=` takes, and defaults to the current tenant."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"max_length": 255, "null": True, "blank": True, **options})

    def get_default(self) -> str | None:
        return current_tenant()

    def to_python(self, value: Any) -> str | None:
        # Text is checked when it is saved. A search for text that can be no tenant just finds nothing.
        return value if type(value) is str else tenant_text(value)

    def pre_save(self, model_instance: Any, add: bool) -> str | None:
        setattr(model_instance, self.attname, text := tenant_text(getattr(model_instance, self.attname)))
        return text
