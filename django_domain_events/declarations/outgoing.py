"""Checks an event that is about to be published, before any SQL."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django_domain_events.conf import get_settings
from django_domain_events.declarations.events.class_kinds import is_record
from django_domain_events.declarations.events.event_type import (
    MISSING,
    EventType,
    event_type_of,
    is_event_class,
    is_event_instance,
)
from django_domain_events.declarations.events.size_limits import SizeLimit, TooLarge, limit_for
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.registry import Registry
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.text import did_you_mean

HOW_TO_DECLARE = " Declare it with declare_event(), or with a DomainEvent class unless it is a webhook's."


@dataclass(slots=True)
class OutgoingEvent:
    """An event that passed every check and is ready to store. It holds copies of the publisher's data."""

    name: str
    version: int
    event_type: EventType | None
    data: Any
    json: bytes
    subject: str | None
    instance: Any
    #: False if its data had a limit of its own, in place of MAX_EVENT_BYTES.
    counts_data: bool = True


def prepare_in(registry: Registry, event_or_name: object, data: Any) -> OutgoingEvent:
    """Check an event instance, or a name and its data, against `registry`. Raises InvalidEvent."""
    if is_event_instance(event_or_name):
        own_type = _type_of_instance(event_or_name, data)
        return _prepare_own(own_type.name, own_type, event_or_name)
    name = _read_event_name(event_or_name)
    payload = {} if data is MISSING else data
    event_type = registry.event_type(name)
    if event_type is None and get_settings().strict_names:
        declared = (known for event_type in registry.event_types for known in event_type.names)
        hint = did_you_mean(name, declared) or HOW_TO_DECLARE
        raise InvalidEvent(f"{name}: this name is not declared, and STRICT_NAMES is on.{hint}")
    return _prepare_own(name, event_type, payload)


def prepare_value(registry: Registry, value: object) -> OutgoingEvent:
    """Check an event that is given as one value: an instance, or a pair of name and data."""
    match value:
        case tuple((str(name), data)):
            return prepare_in(registry, name, data)
        case str():
            raise InvalidEvent(f"A name needs its data. Give a pair, such as ({value!r}, {{}}).")
    return prepare_in(registry, value, MISSING)


def prepare_external(registry: Registry, name: str, data: Any, max_bytes: int) -> OutgoingEvent:
    """Check an event that another system made, which cannot obey STRICT_NAMES or MAX_EVENT_BYTES.

    Raises InvalidEvent, and TooLarge if the data would take far more than `max_bytes`.
    """
    outgoing = _encode(_read_event_name(name), registry.event_type(name), data, limit_for(max_bytes))
    outgoing.counts_data = False
    return outgoing


def prepare_reserved(name: str, data: Any) -> OutgoingEvent:
    """Check the data of a row that is no event, and so has no declaration. Raises InvalidEvent."""
    return _prepare_own(name, None, data)


def prepare_metadata(event_name: str, metadata: Mapping[str, Any]) -> tuple[dict[str, Any], bytes]:
    """A private copy of the metadata, and its JSON. Raises InvalidEvent."""
    try:
        return to_json(metadata, limit=limit_for(get_settings().max_event_bytes))
    except BadValue as problem:
        raise problem.in_event(event_name, "metadata") from None
    except TooLarge:
        raise _too_large(event_name) from None


def check_size(event_name: str, *parts: bytes) -> None:
    """Raises InvalidEvent unless the parts together are under MAX_EVENT_BYTES."""
    size = sum(map(len, parts))
    if size >= get_settings().max_event_bytes:
        raise _too_large(event_name, size)


def _too_large(event_name: str, size: int | None = None) -> InvalidEvent:
    """`size` is None when counting stopped early."""
    limit = get_settings().max_event_bytes
    taken = f"over {2 * limit:,}" if size is None else f"{size:,}"
    return InvalidEvent(
        f"{event_name}: data and metadata take {taken} bytes as JSON, and must stay under {limit:,} "
        "(MAX_EVENT_BYTES). Store large content elsewhere, and send its id."
    )


def _prepare_own(name: str, event_type: EventType | None, payload: object) -> OutgoingEvent:
    try:
        outgoing = _encode(name, event_type, payload, limit_for(get_settings().max_event_bytes))
    except TooLarge:
        raise _too_large(event_type.name if event_type else name) from None
    check_size(outgoing.name, outgoing.json)
    return outgoing


def _encode(name: str, event_type: EventType | None, payload: object, limit: SizeLimit) -> OutgoingEvent:
    if event_type is None:
        try:
            return OutgoingEvent(name, 1, None, *to_json(payload, limit=limit), None, None)
        except BadValue as problem:
            raise problem.in_event(name) from None
    name = event_type.name
    data, json, instance = event_type.encode(payload, limit)
    template = event_type.subject
    subject = template.render(name, data if instance is None else instance) if template else None
    return OutgoingEvent(name, event_type.version, event_type, data, json, subject, instance)


def _type_of_instance(event: object, data: object) -> EventType:
    event_type = event_type_of(event)
    if event_type is None:
        class_name = type(event).__name__
        raise InvalidEvent(
            f"{class_name} has no name, so it is a base class and cannot be published. "
            f'Publish a subclass, or write: class {class_name}(DomainEvent, name="app.what_happened").'
        )
    if data is not MISSING and data is not None:
        raise InvalidEvent(
            f"{event_type.name}: an event instance carries its own data, so no more can be given beside it. "
            "Options such as after= and metadata= are keywords."
        )
    return event_type


def _read_event_name(name: object) -> str:
    if not isinstance(name, str):
        if is_event_class(name):
            raise InvalidEvent(f"{name.__name__} is a class. Publish an instance: {name.__name__}(...).")
        if is_record(type(name)):
            class_name = type(name).__name__
            raise InvalidEvent(
                f"{class_name} is not declared as an event. Each class needs its own declaration, a subclass "
                f'too: declare_event("app.what_happened", event_class={class_name}).'
            )
        raise InvalidEvent(f"An event is a DomainEvent instance or a name, not {type(name).__name__}.")
    try:
        return read_name(name, "An event's name")
    except ValueError as error:
        raise InvalidEvent(str(error)) from None
