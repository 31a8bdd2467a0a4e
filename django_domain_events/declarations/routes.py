"""Finds the subscribers of an event name."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from django_domain_events.conf import Settings
from django_domain_events.declarations.events.event_type import EventType
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import TakenNames
from django_domain_events.declarations.subscribers.handlers import label_of
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import DomainEventsError

_MOST_NAMES_CACHED = 4096


@dataclass(frozen=True, slots=True)
class Route:
    """How one subscriber gets the events of one name: as an instance, or as JSON data."""

    subscriber: Subscriber
    event_type: EventType | None
    as_instance: bool

    @property
    def version(self) -> int:
        """The newest version that this code can read."""
        return self.event_type.version if self.event_type else 1

    def read(self, data: Any, version: int) -> Any:
        """Stored data, which may be a msgspec.Raw, in the form that the handler gets. Raises InvalidEvent."""
        if self.event_type and self.as_instance:
            return self.event_type.decode(data, version)
        if type(data) is msgspec.Raw:
            data = msgspec.json.decode(data)
        return self.event_type.upgraded(data, version) if self.event_type else data


class RoutingTable:
    """The subscribers under one set of settings, in definition order."""

    def __init__(self, settings: Settings, subscribers: Iterable[Subscriber]) -> None:
        self.settings = settings
        self.subscribers: tuple[Subscriber, ...] = ()
        self._by_name: dict[str, Subscriber] = {}
        self._names = TakenNames("Give one another name=, or list all the events in one subscribe().")
        self._cache: dict[str, tuple[tuple[Route, ...], dict[str, Route]]] = {}
        for subscriber in subscribers:
            self.add(subscriber)

    def add(self, subscriber: Subscriber) -> None:
        """Raises ImproperlyConfigured when its name or an alias is taken."""
        label = label_of(subscriber.handler)
        with declaring(f"Subscriber {label}"):
            self._names.take(subscriber.names, label)
        self._by_name.update(dict.fromkeys(subscriber.names, subscriber))
        self.subscribers += (subscriber,)
        self.forget_routes()

    def forget_routes(self) -> None:
        # Another thread may still be matching, and would store a stale result in a cleared dict. So make a
        # new dict, and let that result go to the old one.
        self._cache = {}

    def subscriber(self, name_or_function: str | Callable[..., Any]) -> Subscriber | None:
        if isinstance(name_or_function, str):
            return self._by_name.get(name_or_function)
        found = [each for each in self.subscribers if each.handler == name_or_function]
        if not found:
            # A decorator above @subscribe leaves the caller holding a wrapper.
            inner = inspect.unwrap(name_or_function)
            found = [each for each in self.subscribers if inspect.unwrap(each.handler) == inner]
        if len(found) > 1:
            names = ", ".join(repr(each.name) for each in found)
            raise DomainEventsError(f"{label_of(name_or_function)} is subscribed as {names}. Give one name.")
        return found[0] if found else None

    def routes(
        self, event_name: str, event_types: Mapping[str, EventType]
    ) -> tuple[tuple[Route, ...], dict[str, Route]]:
        """The routes in definition order, and the same by subscriber name."""
        cache = self._cache
        if (found := cache.get(event_name)) is None:
            routes = self._match(event_name, event_types.get(event_name))
            if len(cache) >= _MOST_NAMES_CACHED:
                cache.clear()
            by_name = {name: route for route in routes for name in route.subscriber.names}
            found = cache[event_name] = routes, by_name
        return found

    def _match(self, event_name: str, event_type: EventType | None) -> tuple[Route, ...]:
        names = event_type.names if event_type else (event_name,)
        event_class = event_type.event_class if event_type else None
        routes = []
        for subscriber in self.subscribers:
            if event_class and issubclass(event_class, subscriber.classes):
                routes.append(Route(subscriber, event_type, as_instance=True))
            elif subscriber.patterns and any(map(subscriber.name_matcher.match, names)):
                routes.append(Route(subscriber, event_type, as_instance=False))
        return tuple(routes)
