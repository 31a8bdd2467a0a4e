"""Keys: the values that `ordered_by`, `dedupe_by` and a partition's `by` take from an event."""

from dataclasses import is_dataclass
from datetime import date, time
from enum import Enum
from typing import Any, TypeAlias

import msgspec

from django_domain_events.conf import must_be
from django_domain_events.declarations.events.class_kinds import (
    field_names,
    holds_secret,
    is_attrs,
    is_pydantic,
)
from django_domain_events.declarations.events.event_type import is_event_instance
from django_domain_events.declarations.events.registered_types import registration_of
from django_domain_events.declarations.events.subjects import subject_text
from django_domain_events.declarations.events.values import BadValue, is_model_instance, to_json
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.declarations.subscribers.envelope import Envelope, EventFunction
from django_domain_events.declarations.subscribers.handlers import is_async
from django_domain_events.exceptions import InvalidEvent

Key: TypeAlias = str | EventFunction

# All secrets print as one mask, so they would be one key. And a key's text may be shown to people.
NO_SECRET_KEYS = "A key cannot be a secret. Use an id, or a function that returns a hash."


def read_function(value: object, what: str) -> Any:
    """For a function that runs while an event is published. Raises ValueError."""
    if not callable(value) or not (takes_arguments(value, 1) or takes_arguments(value, 2)):
        raise must_be(what, "a function of one event, or of (event, envelope)", value)
    if is_async(value):
        raise ValueError(f"{what} runs while the event is published, so it cannot be async.")
    return value


def read_key(value: object, what: str) -> Any:
    """Raises ValueError."""
    if isinstance(value, str) and value:
        return value
    if not callable(value):
        raise must_be(what, "a field name or a function of one event", value)
    return read_function(value, what)


def call_function(function: Any, payload: Any, envelope: Envelope | None) -> object:
    """`envelope` is None for a function that does not require one."""
    return function(payload) if envelope is None else function(payload, envelope)


def take_key(key: Key, payload: Any, envelope: Envelope | None, subscriber: str) -> str | None:
    """The key of one event, given as the handler gets it. Raises what a key function raises."""
    if not isinstance(key, str):
        return key_text(call_function(key, payload, envelope))
    try:
        value = getattr(payload, key) if is_event_instance(payload) else payload[key]
    except (AttributeError, KeyError, TypeError) as error:
        raise InvalidEvent(f"{subscriber} takes its key from {key!r}, which this event lacks.") from error
    if type(value) not in (int, str) and _is_model_field(payload, key, value):
        value = _stored_form(value)
    return key_text(value)


def _is_model_field(payload: object, key: str, value: object) -> bool:
    """Whether a field holds a Pydantic model or an attrs class, whose text may leave out its values.

    The first release took the text of any dataclass, and of what a property gives. Those keys must stay.
    """
    cls = type(value)
    return (is_pydantic(cls) or is_attrs(cls)) and not is_dataclass(cls) and key in field_names(type(payload))


def key_text(value: Any) -> str | None:
    """A key's value as text, spelt as in the JSON data.

    So a key is the same whether the subscriber gets the event by class or by name.
    """
    if value is None or type(value) is str:
        return value
    if type(value) is int:
        return str(value)
    if isinstance(value, Enum):
        return key_text(value.value)
    if isinstance(value, date | time):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, list | tuple):
        return msgspec.json.encode([key_text(part) for part in value]).decode()
    if registration_of(value):
        return key_text(_stored_form(value))
    if holds_secret(value):
        raise InvalidEvent(NO_SECRET_KEYS)
    return subject_text(value) if is_model_instance(value) else str(value)


def _stored_form(value: object) -> Any:
    from django_domain_events.declarations.events.extended.copying import ExtendedCopier

    try:
        return to_json(value, typed=True, copier=ExtendedCopier)[0]
    except BadValue as problem:
        raise problem.in_event(type(value).__name__, "key") from None
