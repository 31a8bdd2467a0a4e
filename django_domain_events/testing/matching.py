"""Compares stored events with what a test expects, and words the difference."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from django_domain_events.backends import database
from django_domain_events.conf import get_settings
from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.class_kinds import (
    field_names,
    field_values,
    is_record,
    takes_extra_fields,
)
from django_domain_events.declarations.events.event_type import MISSING, is_event_class, is_event_instance
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.declarations.names import compile_patterns, read_name
from django_domain_events.declarations.outgoing import HOW_TO_DECLARE
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models import Event
from django_domain_events.publishing.correlation import read_correlation_id
from django_domain_events.tenancy import tenant_text
from django_domain_events.text import did_you_mean, one_line

Kind: TypeAlias = type[EventInstance] | EventInstance | str

# These keywords match the event's own attributes, unless its data has a field of that name.
_PUBLISH_OPTIONS = ("tenant", "correlation_id")


class _InstanceOf:
    def __init__(self, types: tuple[type, ...]) -> None:
        self._types = types

    def __eq__(self, value: object) -> bool:
        # To Python True is an int, but no test that asks for an id means it.
        types = tuple(kind for kind in self._types if kind is not int or not isinstance(value, bool))
        return isinstance(value, types)

    def __repr__(self) -> str:
        return f"instance_of({', '.join(getattr(kind, '__name__', str(kind)) for kind in self._types)})"


def instance_of(kind: type, /, *others: type) -> Any:
    """A value that equals any instance of these types."""
    # Something like list[int] makes isinstance raise. Let that happen here, not in the middle of a
    # comparison.
    isinstance(None, (kind, *others))
    return _InstanceOf((kind, *others))


def payload_of(event: Event) -> Any:
    """An instance if the event has a class, and otherwise its data."""
    declared = get_registry().event_type(event.name)
    return declared.decode(event.data, event.version) if declared else event.data


def describe_event(event: Event) -> str:
    payload = payload_of(event)
    text = one_line(repr(payload) if is_event_instance(payload) else f"{event.name} {payload!r}", 600)
    return text if event.tenant is None else f"{text} for tenant {event.tenant!r}"


class Expectation:
    """A kind of event, and optionally its whole data or some of its fields."""

    def __init__(self, kind: Any, data: Any, fields: Mapping[str, Any]) -> None:
        if is_event_instance(kind):
            kind, fields = type(kind), {**_as_dict(kind), **fields}
        if isinstance(kind, str):
            kind = read_name(kind, "The event's name", allow_pattern=True)
            self._pattern = compile_patterns([kind])
        elif not (is_event_class(kind) or _is_base_of_an_event(kind)):
            raise TypeError(f"Give an event class, an instance, a name or a pattern, not {kind!r}.")
        self._kind, self._data, self._fields = kind, data, fields
        self._refuse_unknown_names()

    def __str__(self) -> str:
        parts = [] if self._data is MISSING else [repr(self._data)]
        parts += [f"{name}={value!r}" for name, value in self._fields.items()]
        label = self._kind if isinstance(self._kind, str) else self._kind.__name__
        return f"{label} with {', '.join(parts)}" if parts else label

    def matches(self, event: Event) -> bool:
        return self._is_of_kind(event.name) and not self.differences(event)

    def differences(self, event: Event) -> list[str]:
        """How an event of the right kind differs. A value may match as typed or as it is stored."""
        if not self._is_of_kind(event.name):
            return []
        payload = payload_of(event)
        found = []
        if self._data is not MISSING and not (equal(self._data, payload) or equal(self._data, event.data)):
            found.append(f"the data is not {self._data!r}")
        typed, stored = _as_dict(payload), _as_dict(event.data)
        for name, expected in self._fields.items():
            if name not in typed and name in _PUBLISH_OPTIONS:
                if not _has_option(event, name, expected):
                    found.append(f"the event's {name} is {getattr(event, name)!r}, not {expected!r}")
            elif name not in typed:
                found.append(f"there is no {name}")
            elif not (equal(expected, typed[name]) or (name in stored and equal(expected, stored[name]))):
                found.append(f"{name} is {one_line(repr(typed[name]))}, not {expected!r}")
        return found

    def _is_of_kind(self, name: str) -> bool:
        declared = get_registry().event_type(name)
        if isinstance(self._kind, str):
            return any(map(self._pattern.match, declared.names if declared else [name]))
        return bool(declared and declared.event_class and issubclass(declared.event_class, self._kind))

    def _refuse_unknown_names(self) -> None:
        """Raise for an unknown event or field name, with which assert_not_published could never fail."""
        declared = get_registry().event_types
        kinds = [each for each in declared if self._is_of_kind(each.name)]
        if isinstance(self._kind, str) and not kinds and get_settings().strict_names:
            hint = did_you_mean(self._kind, [each.name for each in declared]) or HOW_TO_DECLARE
            raise ValueError(f"No declared event matches {self._kind!r}, and STRICT_NAMES is on.{hint}")
        classes = [each.event_class for each in kinds if each.event_class]
        if not classes or len(classes) < len(kinds) or (isinstance(self._kind, str) and "*" in self._kind):
            return
        if any(map(takes_extra_fields, classes)):
            return
        known = {name for event_class in classes for name in field_names(event_class)}
        known.update(_PUBLISH_OPTIONS)
        for name in self._fields:
            if name not in known:
                label = self._kind if isinstance(self._kind, str) else self._kind.__name__
                raise TypeError(f"{label} has no field {name!r}.{did_you_mean(name, known)}")


def _is_base_of_an_event(kind: Any) -> bool:
    classes = (each.event_class for each in get_registry().event_types if each.event_class)
    return is_record(kind) and any(issubclass(event_class, kind) for event_class in classes)


def _has_option(event: Event, name: str, expected: Any) -> bool:
    """`expected` is the stored value, a matcher, or anything that `publish` would store as that value."""
    stored = getattr(event, name)
    if expected == stored:
        return True
    try:
        if name == "tenant":
            return bool(tenant_text(expected) == stored)
        return bool(read_correlation_id(expected, database(event._state.db)) == stored)
    except InvalidEvent:
        return False


def _as_dict(value: Any) -> Mapping[Any, Any]:
    if is_record(type(value)):
        return field_values(value)
    return value if isinstance(value, Mapping) else {}


def equal(expected: Any, actual: Any) -> bool:
    """`==` with the matcher on the left at every depth. A dict may stand for a class with fields."""
    if type(expected) is dict or (is_record(type(expected)) and type(expected) is type(actual)):
        if not (isinstance(actual, Mapping) or is_record(type(actual))):
            return False
        wanted, found = _as_dict(expected), _as_dict(actual)
        return wanted.keys() == found.keys() and all(equal(wanted[name], found[name]) for name in wanted)
    if type(expected) in (list, tuple) and isinstance(actual, list | tuple):
        return len(expected) == len(actual) and all(map(equal, expected, actual))
    if expected == actual:
        return True
    # Without a class, a UUID or a Decimal is stored as text.
    try:
        return isinstance(actual, str) and to_json(expected)[0] == actual
    except BadValue:
        return False
