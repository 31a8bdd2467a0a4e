"""All that the project's code declares, as plain values for the catalogue's formats and the event map."""

import dataclasses
import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from django.apps import apps

from django_domain_events.contracts.class_schemas import Schema
from django_domain_events.contracts.fields import Field, fields_of
from django_domain_events.contracts.redacting import redact_schema
from django_domain_events.contracts.schemas import schema_of
from django_domain_events.declarations.events.event_type import EventType
from django_domain_events.declarations.mentions import mentioned_events
from django_domain_events.declarations.names import compile_patterns, is_reserved
from django_domain_events.declarations.registry import DeclaredSource, Registry
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.declarations.subscribers.backfills import describe_backfill
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker
from django_domain_events.declarations.subscribers.handlers import label_of, module_of
from django_domain_events.declarations.subscribers.partitions import Partition
from django_domain_events.declarations.subscribers.retry import RetryPolicy
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.durations import describe

#: The app of an event or a subscriber whose name has no dot, and that no installed app declares.
NO_APP = "other"

_NOT_OPTIONS = ("name", "aliases", "handler", "events", "takes_context", "is_async")
_DURATIONS = ("timeout", "initial_delay", "max_delay", "max_age", "cooldown", "max_cooldown")
_NestedOptions = RetryPolicy | Partition | CircuitBreaker


@dataclass(frozen=True)
class ScheduleEntry:
    name: str
    event: str
    cron: str
    timezone: str
    catch_up: str
    tenant: str | None

    def __str__(self) -> str:
        named = "" if self.name == self.event else f", named {self.name}"
        tenant = "" if self.tenant is None else f", tenant={self.tenant}"
        return f"{self.cron} ({self.timezone}), catch_up={self.catch_up}{tenant}{named}"


@dataclass(frozen=True)
class SourceEntry:
    function: str
    #: When it publishes, such as "shop.Order is deleted".
    trigger: str
    #: Those of the catalogue's events that the function names. It may publish others too.
    events: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.trigger} ({self.function})"


@dataclass(frozen=True, eq=False)
class SubscriberEntry:
    name: str
    aliases: tuple[str, ...]
    handler: str
    description: str
    is_async: bool
    #: Class names, event names and patterns, as in its `subscribe`.
    subscribed_to: tuple[str, ...]
    options: dict[str, Any]
    #: Those of the catalogue's events that its `on_failure` function names.
    failure_events: tuple[str, ...]

    @cached_property
    def app(self) -> str:
        return _app_of(self.name, self.handler)

    @cached_property
    def notable_options(self) -> list[str]:
        """The timeout, and each option that differs from the built-in default, such as "queue=mail"."""
        return _differences(self.options, {**_options(_DEFAULT_SUBSCRIBER), "timeout": None})


@dataclass(frozen=True, eq=False)
class EventEntry:
    """A declared event, or a name or pattern that is only subscribed to or scheduled."""

    name: str
    app: str
    declared: bool
    subscribers: list[SubscriberEntry]
    schedules: list[ScheduleEntry]
    sources: list[SourceEntry]
    #: The names of the subscribers whose `on_failure` function names it.
    on_failure_of: list[str]
    version: int = 1
    aliases: tuple[str, ...] = ()
    event_class: str | None = None
    description: str = ""
    subject: str | None = None
    retention: str | None = None
    #: With the defaults of sensitive fields hidden.
    schema: Schema = dataclasses.field(default_factory=dict)

    @cached_property
    def fields(self) -> list[Field]:
        return fields_of(self.schema)

    @property
    def is_tasks(self) -> bool:
        """Whether this entry stands for the tasks of django.tasks, which need no declaration."""
        return is_reserved(self.name)

    @property
    def facts(self) -> list[tuple[str, str]]:
        """The (label, text) pairs that describe this event, without the empty ones."""
        if self.is_tasks:
            return [("No event", "the tasks of django.tasks")]
        if not self.declared:
            what = "a pattern that matches no declared event" if "*" in self.name else "any JSON value"
            return [("Not declared", what)]
        facts = {
            "Version": str(self.version),
            "Class": self.event_class,
            "Aliases": ", ".join(self.aliases),
            "Subject": self.subject,
            "Retention": self.retention,
        }
        return [(label, text) for label, text in facts.items() if text]


@dataclass(frozen=True)
class Catalog:
    #: By app, and then by name.
    events: list[EventEntry]
    subscribers: list[SubscriberEntry]
    schedules: list[ScheduleEntry]
    sources: list[SourceEntry]

    def by_app(self) -> dict[str, list[EventEntry]]:
        grouped: dict[str, list[EventEntry]] = {}
        for event in self.events:
            grouped.setdefault(event.app, []).append(event)
        return grouped

    def only(self, events: list[EventEntry]) -> "Catalog":
        """These events, with their subscribers, schedules and sources."""
        reached = {subscriber for event in events for subscriber in event.subscribers}
        schedules = [schedule for event in events for schedule in event.schedules]
        sources = list(dict.fromkeys(source for event in events for source in event.sources))
        return Catalog(events, [one for one in self.subscribers if one in reached], schedules, sources)

    def idle_subscribers(self) -> list[SubscriberEntry]:
        """The subscribers that no event reaches, such as those of a base class with no named subclass."""
        reached = set(self.only(self.events).subscribers)
        return [subscriber for subscriber in self.subscribers if subscriber not in reached]


def build(registry: Registry) -> Catalog:
    schedules = [_schedule(one, registry) for one in registry.schedules]
    names = dict.fromkeys(_event_names(registry, schedules))
    subscribers = {one.name: _subscriber(one, names) for one in registry.subscribers}
    sources = [_source(one, names) for one in registry.sources]
    events = []
    for name in names:
        event_type = registry.event_type(name)
        event_class = event_type.event_class if event_type else None
        events.append(
            EventEntry(
                name=name,
                app=_app_of(name, event_class.__module__ if event_class else ""),
                declared=event_type is not None,
                subscribers=[subscribers[route.subscriber.name] for route in registry.routes(name)],
                schedules=[schedule for schedule in schedules if schedule.event == name],
                sources=[source for source in sources if name in source.events],
                on_failure_of=[one.name for one in subscribers.values() if name in one.failure_events],
                **(_declaration(event_type) if event_type else {}),
            )
        )
    events.sort(key=lambda event: (event.app, event.name))
    return Catalog(events, sorted(subscribers.values(), key=lambda entry: entry.name), schedules, sources)


def _app_of(name: str, defined_in: str) -> str:
    """The installed app that holds the dotted path `defined_in`, or else the name's first part."""
    if app := apps.get_containing_app_config(defined_in):
        return app.label
    prefix, dot, _ = name.partition(".")
    return prefix if prefix and dot and "*" not in prefix else NO_APP


def _event_names(registry: Registry, schedules: list[ScheduleEntry]) -> Iterator[str]:
    patterns = [pattern for one in registry.subscribers for pattern in one.patterns]
    names = [event_type.name for event_type in registry.event_types]
    names += [schedule.event for schedule in schedules]
    names += [text for text in patterns if "*" not in text and not registry.event_type(text)]
    yield from names
    every_name = names + [alias for event_type in registry.event_types for alias in event_type.aliases]
    for pattern in patterns:
        if "*" in pattern and not any(map(compile_patterns([pattern]).match, every_name)):
            yield pattern


def _declaration(event_type: EventType) -> dict[str, Any]:
    event_class = event_type.event_class
    docstring = event_class.__doc__ or "" if event_class else ""
    if event_class and docstring.partition("(")[0] == event_class.__name__:
        # A dataclass without a docstring gets its signature as one. That is no description.
        docstring = ""
    return {
        "version": event_type.version,
        "aliases": event_type.aliases,
        "event_class": label_of(event_class) if event_class else None,
        "description": inspect.cleandoc(docstring or (event_type.schema or {}).get("description", "")),
        "subject": event_type.subject.template if event_type.subject else None,
        "retention": None if event_type.retention is None else describe(event_type.retention),
        "schema": redact_schema(schema_of(event_type)),
    }


def _subscriber(subscriber: Subscriber, known_names: Iterable[str]) -> SubscriberEntry:
    handler, on_failure = subscriber.handler, subscriber.on_failure
    mentioned = mentioned_events(on_failure) if callable(on_failure) else set()
    return SubscriberEntry(
        name=subscriber.name,
        aliases=subscriber.aliases,
        handler=_function_name(handler),
        description=inspect.cleandoc(handler.__doc__ or "") if inspect.isroutine(handler) else "",
        is_async=subscriber.is_async,
        subscribed_to=tuple(one if isinstance(one, str) else one.__name__ for one in subscriber.events),
        options=_options(subscriber),
        failure_events=tuple(sorted(mentioned.intersection(known_names) if mentioned else ())),
    )


def _schedule(schedule: Schedule, registry: Registry) -> ScheduleEntry:
    event_type = registry.event_type(schedule.event_name)
    name = event_type.name if event_type else schedule.event_name
    timezone = str(schedule.timezone)
    return ScheduleEntry(schedule.name, name, schedule.cron, timezone, schedule.catch_up, schedule.tenant)


def _source(source: DeclaredSource, known_names: Iterable[str]) -> SourceEntry:
    events = tuple(sorted(source.event_names().intersection(known_names)))
    return SourceEntry(source.label, source.trigger, events)


def _options(holder: Subscriber | _NestedOptions) -> dict[str, Any]:
    """Every option among the dataclass's fields, so that a new option shows without a change here."""
    names = [field.name for field in dataclasses.fields(holder) if field.name not in _NOT_OPTIONS]
    return {name: _option(name, getattr(holder, name)) for name in names}


def _option(name: str, value: Any) -> Any:
    if isinstance(value, _NestedOptions):
        return _options(value)
    if name == "partition" and value is None:
        return False
    if isinstance(value, tuple):
        return [_option(name, item) for item in value]
    if name == "backfill" and value is not None:
        return describe_backfill(value)
    if name in _DURATIONS and value is not None:
        return describe(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return _function_name(value) if callable(value) else str(value)


def _function_name(function: Any) -> str:
    """A function's dotted name. A repr would hold a memory address, which differs in each run."""
    if hasattr(function, "__qualname__"):
        return label_of(function)
    return f"{module_of(function)}.<{type(function).__name__}>"


def _differences(options: dict[str, Any], usual: dict[str, Any]) -> list[str]:
    texts = []
    for name, value in options.items():
        if value == usual.get(name):
            continue
        if isinstance(value, dict):
            texts.append(f"{name}=({', '.join(_differences(value, usual.get(name) or {}))})")
        elif isinstance(value, list):
            texts.append(f"{name}=[{', '.join(value)}]")
        else:
            texts.append(name if value is True else f"{name}={value}")
    return texts


_DEFAULT_SUBSCRIBER = Subscriber(
    name="", handler=print, events=(), takes_context=False, is_async=False, timeout=1
)
