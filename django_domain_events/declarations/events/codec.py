"""Converts the instances of one event class to JSON and back, and refuses values that would change."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, get_origin

import msgspec
from msgspec import inspect as type_info

from django_domain_events.declarations.events.class_kinds import field_names, is_attrs, is_pydantic
from django_domain_events.declarations.events.size_limits import NO_LIMIT, SizeLimit, with_room_to_shrink
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.text import did_you_mean
from django_domain_events.time_types import standard_class, stands_in_for_standard_class

_MSGSPEC_ERROR = re.compile(r"(?P<rule>.*?)(?: - at (?:`key` in )?`\$(?P<path>[^`]*)`)?", re.DOTALL)
_MISSING_FIELD = re.compile(r"Object missing required field `(.*)`")
_QUOTED_VALUE = re.compile(r"^(Invalid (?:enum )?value) .*", re.DOTALL)


class ClassCodec:
    """Every method that takes data raises BadValue, and those that take a limit raise TooLarge."""

    #: The fields whose type is or holds a secret type, by name and by stored name.
    secret_fields: frozenset[str] = frozenset()

    def __init__(self, event_class: type) -> None:
        #: What msgspec decodes.
        self.annotation: Any = event_class
        self._decoder: msgspec.json.Decoder[Any] = msgspec.json.Decoder(
            event_class, dec_hook=decode_as_standard_class
        )

    def write_instance(self, event: object, limit: SizeLimit = NO_LIMIT) -> tuple[Any, bytes]:
        return to_json(event, typed=True, limit=limit)

    def write_data(self, data: object, limit: SizeLimit = NO_LIMIT) -> tuple[Any, bytes]:
        """A publisher's data, or an upgrade's, which may hold the values of fields as they are in Python."""
        return to_json(data, typed=True, limit=limit)

    def decode(self, json: bytes) -> Any:
        try:
            return self._decoder.decode(json)
        except msgspec.ValidationError as error:
            raise explain(str(error)) from None

    def from_instance(self, event: object, limit: SizeLimit) -> tuple[Any, bytes, Any]:
        """The event's data, its JSON, and the instance that a handler would get."""
        data, json = to_json(event, typed=True, limit=limit)
        received = self.decode(json)
        if received != event:
            refuse_difference(event, received, [])
        return data, json, received

    def from_data(self, given: object, limit: SizeLimit) -> tuple[Any, bytes, Any]:
        """Like `from_instance`. Defaults are stored too, so that every attempt sees the same ones."""
        # A set or __post_init__ may shrink the given data, so the limit on stored data would be too strict
        # for it. Only the result is held to that limit.
        given_data, given_json = self.write_data(given, with_room_to_shrink(limit))
        data, json, received = self.from_instance(self.decode(given_json), limit)
        if data != given_data:
            self.refuse_unknown_fields(given_data, received)
        return data, json, received

    def refuse_unknown_fields(self, given: Any, received: Any) -> None:
        _refuse_unknown_fields(given, received, [])


def is_plain(annotation: Any, *, as_first_released: bool = False) -> bool:
    """Whether msgspec can store the type alone. Raises NameError for a forward reference.

    The first release also left it Pydantic's dataclasses, and attrs classes inside a Struct. A class that
    worked so keeps its stored form, and is not held to the validators that never ran on it.
    """
    try:
        if not _is_plain(type_info.type_info(annotation), as_first_released, False, set()):
            return False
        msgspec.json.Decoder(annotation)
    except (KeyError, NotImplementedError, TypeError):
        # The first two are for attrs fields: one without an annotation, or a default that takes `self`.
        return False
    return True


def _is_plain(info: Any, as_first_released: bool, in_struct: bool, seen: set[tuple[int, bool]]) -> bool:
    if not isinstance(info, type_info.Type | type_info.Field) or (id(info), in_struct) in seen:
        return True
    seen.add((id(info), in_struct))
    if isinstance(info, type_info.CustomType):
        return info.cls is object or stands_in_for_standard_class(info.cls)
    if isinstance(info, type_info.DataclassType):
        cls = get_origin(info.cls) or info.cls
        if is_pydantic(cls) and not as_first_released:
            return False
        # msgspec does not write the private attributes of an attrs class.
        loses_a_field = any(field.required and field.name.startswith("_") for field in info.fields)
        if is_attrs(cls) and (loses_a_field or not (as_first_released and in_struct)):
            return False
    in_struct = in_struct or isinstance(info, type_info.StructType)
    return all(
        _is_plain(inner, as_first_released, in_struct, seen)
        for member in msgspec.structs.astuple(info)
        for inner in (member if isinstance(member, tuple) else (member,))
    )


def decode_as_standard_class(kind: type, value: Any) -> Any:
    """Annotations that were read under freezegun name its classes, which msgspec does not know."""
    try:
        return msgspec.convert(value, standard_class(kind) or Any)
    except msgspec.ValidationError as error:
        # msgspec adds the field's path to a ValueError, but not to its own error.
        raise ValueError(str(error)) from None


def is_model_class(cls: type) -> bool:
    from django.db.models import Model

    return issubclass(cls, Model)


def why_not_stored(custom_type: type) -> str:
    if is_model_class(custom_type):
        return (
            f"is typed as the model {custom_type.__name__}, whose row may change before a handler runs. "
            "Declare its primary key, or the values that matter."
        )
    if standard := standard_class(custom_type):
        return (
            f"is typed as {custom_type.__name__}, but a handler would get a plain {standard.__name__}. "
            f"Declare it as datetime.{standard.__name__}, which takes subclasses too."
        )
    return (
        f"is typed as {custom_type.__name__}, which cannot be stored. Use str, int, float, bool, Decimal, "
        "UUID, dates and times, enums, and lists, dicts and dataclasses of those. "
        f"Or call register_type({custom_type.__name__}, encode=..., decode=...) before the event is declared."
    )


def explain(message: str) -> BadValue:
    parts = _MSGSPEC_ERROR.fullmatch(message)
    assert parts is not None
    path = [parts["path"].removeprefix(".")] if parts["path"] else []
    if missing := _MISSING_FIELD.fullmatch(parts["rule"]):
        return BadValue("is required.", [*path, missing[1]])
    # msgspec quotes the value, which may be private, and this message reaches the log. So remove it.
    rule = _QUOTED_VALUE.sub(r"\1", parts["rule"])
    return BadValue(f"does not fit its declaration: {rule.rstrip('.')}.", path)


def refuse_difference(sent: Any, received: Any, path: list[str | int]) -> None:
    """Raise BadValue for the first value that the handler would get changed.

    It may find none although `==` was false: for a dataclass with `eq=False`, or for a datetime in the hour
    that repeats when clocks go back.
    """
    if sent == received or _is_same_instant(sent, received):
        return
    members: Iterable[tuple[Any, Any, Any]]
    if dataclasses.is_dataclass(sent) and type(sent) is type(received):
        members = ((name, getattr(sent, name), getattr(received, name)) for name in field_names(type(sent)))
    elif isinstance(sent, Mapping) and isinstance(received, dict):
        if sent.keys() != received.keys():
            raise BadValue("would reach the handler with other keys. Declare the type of its keys.", path)
        members = ((str(key), value, received[key]) for key, value in sent.items())
    elif (
        isinstance(received, list | tuple) and isinstance(sent, type(received)) and len(sent) == len(received)
    ):
        members = zip(range(len(sent)), sent, received, strict=True)
    elif type(sent) is type(received):
        raise BadValue("would reach the handler with another value.", path)
    else:
        raise changed_type(sent, received, path)
    for step, sent_member, received_member in members:
        refuse_difference(sent_member, received_member, [*path, step])


def changed_type(sent: object, received: object, path: list[str | int]) -> BadValue:
    return BadValue(
        f"is of type {type(sent).__name__}, but would reach the handler as {type(received).__name__}. "
        "Convert the value, or declare its type.",
        path,
    )


def _is_same_instant(sent: object, received: object) -> bool:
    if not (
        isinstance(sent, datetime) and isinstance(received, datetime) and sent.tzinfo and received.tzinfo
    ):
        return False
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    return sent - epoch == received - epoch


def _refuse_unknown_fields(given: Any, received: Any, path: list[str | int]) -> None:
    """Raise BadValue for a given field that the class does not declare.

    Decoding drops such fields, which is right for stored data but would hide a publisher's misspelling.
    """
    if isinstance(given, dict) and dataclasses.is_dataclass(received):
        known = field_names(type(received))
        for name, value in given.items():
            if name not in known:
                raise BadValue(f"is not a declared field.{did_you_mean(name, known)}", [*path, name])
            _refuse_unknown_fields(value, getattr(received, name), [*path, name])
    elif isinstance(given, dict) and isinstance(received, dict):
        if len(given) != len(received):
            raise BadValue("has keys that its declaration does not know.", path)
        for (key, value), received_value in zip(given.items(), received.values(), strict=True):
            _refuse_unknown_fields(value, received_value, [*path, key])
    elif isinstance(given, list) and isinstance(received, list | tuple):
        for index, (item, received_item) in enumerate(zip(given, received, strict=False)):
            _refuse_unknown_fields(item, received_item, [*path, index])
