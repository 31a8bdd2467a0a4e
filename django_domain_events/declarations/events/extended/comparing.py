"""Compares what was published with what a handler would get."""

from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import msgspec

from django_domain_events.declarations.events.class_kinds import (
    field_names,
    field_values,
    is_pydantic,
    is_record,
    stored_names,
)
from django_domain_events.declarations.events.codec import changed_type, refuse_difference
from django_domain_events.declarations.events.extended.copying import ExtendedCopier
from django_domain_events.declarations.events.registered_types import registration_of
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.text import did_you_mean

Path = list[str | int]

_NOT_STORED = "is not stored, so the handler would not get its value. Make it an ordinary field."


def refuse_change(sent: Any, received: Any, path: Path) -> None:
    """Raise BadValue for the first value that the handler would get changed.

    A class's own `==` is not asked, since it may be missing, or ignore some fields.
    """
    if type(sent) in (str, int) and sent == received:
        return
    if is_record(type(sent)) or registration_of(sent):
        if _class_of(sent) is not _class_of(received):
            raise changed_type(sent, received, path)
        (_compare_records if is_record(type(sent)) else _compare_registered)(sent, received, path)
    elif isinstance(sent, Mapping) and isinstance(received, Mapping) and sent.keys() == received.keys():
        for key, value in sent.items():
            refuse_change(value, received[key], [*path, str(key)])
    elif _are_like_sequences(sent, received):
        for index, pair in enumerate(zip(sent, received, strict=True)):
            refuse_change(pair[0], pair[1], [*path, index])
    else:
        try:
            refuse_difference(sent, received, path)
        except BadValue as problem:
            if type(sent) is type(received):
                problem.rule += (
                    " Validators run again when it is read, and must leave a valid value as it is."
                )
            raise


def _class_of(value: object) -> type:
    """To Pydantic, `Page(...)` and `Page[int](...)` are of one class."""
    return vars(type(value)).get("__pydantic_generic_metadata__", {}).get("origin") or type(value)


def _are_like_sequences(sent: Any, received: Any) -> bool:
    return any(isinstance(sent, kind) and isinstance(received, kind) for kind in (list, tuple, deque)) and (
        len(sent) == len(received)
    )


def _compare_records(sent: Any, received: Any, path: Path) -> None:
    cls, sent_values, received_values = type(sent), field_values(sent), field_values(received)
    for name in sorted(sent_values.keys() ^ received_values.keys()):
        raise BadValue(_NOT_STORED if name in sent_values else "has no value.", [*path, name])
    for name, value in sent_values.items():
        try:
            refuse_change(value, received_values[name], [*path, name])
        except BadValue:
            if getattr(getattr(cls, "__pydantic_fields__", {}).get(name), "exclude", False):
                raise BadValue(_NOT_STORED, [*path, name]) from None
            raise
    sent_private, received_private = (
        getattr(one, "__pydantic_private__", None) or {} for one in (sent, received)
    )
    for name, value in sent_private.items():
        if name not in received_private or value != received_private[name]:
            raise BadValue(_NOT_STORED, [*path, name])
    for name in getattr(sent, "__dict__", ()):
        if (
            name.startswith("__")
            or name in received_values
            or isinstance(getattr(cls, name, None), cached_property)
        ):
            # Python's own, a field, or what a cached property has kept.
            continue
        if not hasattr(received, name):
            raise BadValue(_NOT_STORED, [*path, name])


def _compare_registered(sent: Any, received: Any, path: Path) -> None:
    is_equal = sent.__eq__(received)
    if not isinstance(is_equal, bool):
        # The class has no equality, or one that gives an array. All that can be compared is its data.
        first, second = (to_json(one, typed=True, copier=ExtendedCopier)[0] for one in (sent, received))
        is_equal = first == second
    if not is_equal:
        name = type(sent).__name__
        raise BadValue(f"would reach the handler changed by the encode and decode functions of {name}.", path)


def refuse_unknown_fields(given: Any, received: Any, path: Path) -> None:
    """Raise BadValue for a given field that its class does not declare, and that reading has dropped."""
    if getattr(type(received), "__pydantic_root_model__", False):
        refuse_unknown_fields(given, received.root, path)
    elif isinstance(given, dict) and is_record(type(received)):
        if (known := _fields_by_key(type(received))) is None:
            return
        for key, value in given.items():
            if key not in known:
                raise BadValue(f"is not a declared field.{did_you_mean(key, known)}", [*path, key])
            refuse_unknown_fields(value, getattr(received, known[key], None), [*path, key])
    elif isinstance(given, dict) and isinstance(received, dict):
        if len(given) > len(received):
            raise BadValue("has keys that its declaration does not know.", path)
        for (key, value), by_position in zip(given.items(), received.values(), strict=False):
            refuse_unknown_fields(value, received.get(key, by_position), [*path, key])
    elif isinstance(given, list) and isinstance(received, list | tuple):
        for index, (item, received_item) in enumerate(zip(given, received, strict=False)):
            refuse_unknown_fields(item, received_item, [*path, index])


def _fields_by_key(cls: type) -> dict[str, str] | None:
    if is_pydantic(cls):
        from django_domain_events.declarations.events.extended.pydantic_classes import fields_by_key

        return fields_by_key(cls)
    known = dict(zip(stored_names(cls), field_names(cls), strict=True))
    if issubclass(cls, msgspec.Struct) and (tag_field := cls.__struct_config__.tag_field):
        known[tag_field] = tag_field
    return known
