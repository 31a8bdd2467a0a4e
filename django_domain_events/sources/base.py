"""What all sources share: calling the project's function, and publishing what it returns."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, TypeAlias

from django.db import transaction
from django.db.models import Model

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.events.subjects import subject_text
from django_domain_events.declarations.mentions import mentioned_events
from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.declarations.subscribers.handlers import is_async, label_of
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.publishing.prepare import prepare_given
from django_domain_events.publishing.publication import Publication
from django_domain_events.tenancy import current_tenant

Function: TypeAlias = Callable[..., Any]


class Source(ABC):
    #: The model whose database gets the events, where the declaration says.
    model: type[Model] | None = None

    def __init__(self, function: Function) -> None:
        """Raises ValueError."""
        if not callable(function) or inspect.isclass(function):
            raise ValueError("a source must be a function that returns the event.")
        if is_async(function) or inspect.isasyncgenfunction(function):
            raise ValueError("a source runs inside a transaction, so it cannot be async. Use a plain def.")
        self.function = function
        self.label = label_of(function)

    @property
    @abstractmethod
    def trigger(self) -> str:
        """When it publishes, such as "shop.Order is deleted"."""

    @abstractmethod
    def connect(self) -> None: ...

    @abstractmethod
    def disconnect(self) -> None: ...

    def event_names(self) -> set[str]:
        return mentioned_events(self.function)

    def prepare(self, returned: object) -> list[OutgoingEvent]:
        """Check what the function returned, before any of it is written. Raises InvalidEvent."""
        values = _as_list(returned)
        try:
            return [prepare_given(value) for value in values]
        except InvalidEvent as error:
            raise InvalidEvent(f"Source {self.label} returned an invalid event. {error}") from None


def publish_all(db: Backend, events: list[OutgoingEvent], instance: Model | None) -> None:
    """All or none. `instance` is the subject of those whose class has none."""
    with transaction.atomic(db.alias) if len(events) > 1 else nullcontext():
        for event in events:
            subject = None if event.event_type and event.event_type.subject else _subject_of(instance)
            Publication(db.alias, subject=subject, tenant=current_tenant()).publish_one(event)


def _subject_of(instance: Model | None) -> str | None:
    """The project did not ask for this subject, so a key that is missing or too long must not fail a save."""
    try:
        return None if instance is None else subject_text(instance)
    except InvalidEvent:
        return None


def _as_list(returned: object) -> list[object]:
    match returned:
        case None:
            return []
        case tuple((str(), _)):
            return [returned]
        case list() | tuple() | Iterator():
            return list(returned)
    return [returned]
