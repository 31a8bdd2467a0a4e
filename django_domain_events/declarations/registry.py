"""Holds what the project's code has declared: event types, subscribers, schedules and sources."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

from django.core.exceptions import ImproperlyConfigured

from django_domain_events.conf import Settings, get_settings
from django_domain_events.declarations.events.event_type import EventType, event_type_of
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import TakenNames
from django_domain_events.declarations.routes import Route, RoutingTable
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.declarations.subscribers.handlers import definition_order, label_of
from django_domain_events.declarations.subscribers.subscriber import Subscriber, Subscription


class DeclaredSource(Protocol):
    """A function that publishes when a row is saved or deleted, or a signal is sent. See `sources`."""

    label: str

    @property
    def trigger(self) -> str: ...

    def event_names(self) -> set[str]: ...

    def connect(self) -> None: ...

    def disconnect(self) -> None: ...


#: Functions that give the subscribers which come from Django's settings, and from no module. Every registry
#: has those, a scratch one too.
subscribers_from_settings: list[Callable[[Settings], Iterable[Subscriber]]] = []


class Registry:
    """Any thread may read it without a lock. Changes take one."""

    def __init__(self, *, is_scratch: bool = False) -> None:
        self.is_scratch = is_scratch
        self.is_ready = is_scratch
        self.event_types: tuple[EventType, ...] = ()
        self.schedules: tuple[Schedule, ...] = ()
        self.sources: tuple[DeclaredSource, ...] = ()
        #: Declarations that need the models, and came before those were loaded. Discovery calls them.
        self.postponed: list[Callable[[], None]] = []
        #: The undeclared names that were already compared with the known ones.
        self.examined_names: set[str] = set()
        #: What other apps have declared, by app.
        self.of_extensions: dict[str, dict[Any, Any]] = {}
        self._lock = threading.RLock()
        self._event_types_by_name: dict[str, EventType] = {}
        self._event_names = TakenNames("Each event needs a name of its own.")
        self._schedule_names = TakenNames("Give each schedule of one event its own name=.")
        self._subscriptions: list[Subscription] = []
        self._table: RoutingTable | None = None

    @property
    def subscribers(self) -> tuple[Subscriber, ...]:
        """In definition order."""
        return self._routing_table().subscribers

    def event_type(self, name: str) -> EventType | None:
        """By its name or an alias."""
        return self._event_types_by_name.get(name)

    def subscriber(self, name_or_function: str | Callable[..., Any]) -> Subscriber | None:
        """By its name, an alias or its handler. Raises DomainEventsError for a handler with two names."""
        return self._routing_table().subscriber(name_or_function)

    def names_of(self, stored_name: str) -> tuple[str, ...]:
        """All the names of the subscriber that a stored name belongs to, its current name first."""
        known = self.subscriber(stored_name)
        return known.names if known else (stored_name,)

    def routes(self, event_name: str) -> tuple[Route, ...]:
        """One for each subscriber that takes this name, in definition order."""
        return self._routing_table().routes(event_name, self._event_types_by_name)[0]

    def route(self, subscriber: Subscriber, event_name: str) -> Route | None:
        return self._routing_table().routes(event_name, self._event_types_by_name)[1].get(subscriber.name)

    def add_event_type(self, event_type: EventType) -> None:
        """Allowed at any time. Raises ValueError when its name or an alias is taken."""
        event_class = event_type.event_class
        owner = label_of(event_class) if event_class else f"declare_event({event_type.name!r})"
        with self._lock:
            self._event_names.take(event_type.names, owner)
            self._event_types_by_name.update(dict.fromkeys(event_type.names, event_type))
            self.event_types += (event_type,)
            if self._table:
                self._table.forget_routes()

    def add_subscription(self, subscription: Subscription) -> None:
        with self._lock:
            self._refuse_when_frozen(f"Subscriber {label_of(subscription.handler)}")
            if self.is_scratch:
                self._redeclare_event_classes(subscription)
                table = self._routing_table()
                subscriber = subscription.resolve(table.settings)
                subscriber.check_events(self.event_types)
                table.add(subscriber)
            self._subscriptions.append(subscription)

    def extend_subscription(self, subscription: Subscription) -> None:
        """Add its events to the subscription that its handler has, or else add it."""
        with self._lock:
            earlier = next((one for one in self._subscriptions if one.handler == subscription.handler), None)
            if earlier is None:
                self.add_subscription(subscription)
                return
            label = f"Subscriber {label_of(subscription.handler)}"
            self._refuse_when_frozen(label)
            if earlier.options != subscription.options:
                raise ImproperlyConfigured(f"{label}: give the same options each time that it is extended.")
            if self.is_scratch:
                self._redeclare_event_classes(subscription)
            events = tuple(dict.fromkeys((*earlier.events, *subscription.events)))
            self._subscriptions[self._subscriptions.index(earlier)] = replace(earlier, events=events)
            self._table = None

    def add_schedule(self, schedule: Schedule) -> None:
        label = f"Schedule {schedule.name!r}"
        with self._lock:
            self._refuse_when_frozen(label)
            with declaring(label):
                self._schedule_names.take([schedule.name], f"the schedule {schedule.cron!r}")
            self.schedules += (schedule,)

    def add_source(self, source: DeclaredSource) -> None:
        with self._lock:
            self._refuse_when_frozen(f"Source {source.label}")
            source.connect()
            self.sources += (source,)

    def sort_subscriptions(self) -> None:
        """Put subscribers in definition order, whichever module was imported first."""
        with self._lock:
            # The sort is stable, so each module's subscribers keep the order of their lines.
            self._subscriptions.sort(key=lambda subscription: definition_order(subscription.handler))
            self._table = None

    def scratch_copy(self, *, keep: bool) -> "Registry":
        scratch = Registry(is_scratch=True)
        with self._lock:
            scratch.event_types = self.event_types
            scratch._event_types_by_name = dict(self._event_types_by_name)
            scratch._event_names = self._event_names.copy()
            # Sources are publishers, so they stay in force as the project's calls of `publish` do.
            scratch.sources = self.sources
            if keep:
                scratch._subscriptions = list(self._subscriptions)
                scratch.of_extensions = {app: dict(own) for app, own in self.of_extensions.items()}
                scratch.schedules = self.schedules
                scratch._schedule_names = self._schedule_names.copy()
        return scratch

    def _routing_table(self) -> RoutingTable:
        table, settings = self._table, get_settings()
        if table is None or table.settings is not settings:
            with self._lock:
                if self._table is None or self._table.settings is not settings:
                    subscribers = [one for find in subscribers_from_settings for one in find(settings)]
                    subscribers += [subscription.resolve(settings) for subscription in self._subscriptions]
                    self._table = RoutingTable(settings, subscribers)
                table = self._table
        return table

    def _redeclare_event_classes(self, subscription: Subscription) -> None:
        """Add the subscription's event classes to this scratch registry, if it lacks them.

        A class whose module was first imported during an earlier test was declared only in that test's
        registry.
        """
        for event in subscription.events:
            event_type = event_type_of(event)
            if event_type and self.event_type(event_type.name) is not event_type:
                with declaring(f"Subscriber {label_of(subscription.handler)}"):
                    self.add_event_type(event_type)

    def _refuse_when_frozen(self, label: str) -> None:
        if self.is_ready and not self.is_scratch:
            raise ImproperlyConfigured(
                f"{label} comes after start-up, so other processes would not know it. Move it to an "
                "installed app's `subscribers` module, or add its module to DOMAIN_EVENTS['DISCOVER']. "
                "In a test, use override_subscribers()."
            )


_current = Registry()


def current_registry() -> Registry:
    """The registry that declarations go to. It may be incomplete: to read, use `get_registry`."""
    return _current


@contextmanager
def using_registry(registry: Registry) -> Iterator[Registry]:
    """Make `registry` the current one for all threads, until the block ends."""
    global _current
    previous, _current = _current, registry
    try:
        yield registry
    finally:
        _current = previous
