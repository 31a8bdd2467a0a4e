"""Turns Python values into the JSON that every database stores and gives back unchanged."""

import math
from collections.abc import Collection, Iterable, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

import msgspec
from django.utils.functional import LazyObject, Promise, empty

from django_domain_events.declarations.events.class_kinds import field_names
from django_domain_events.declarations.events.size_limits import (
    NO_LIMIT,
    SizeLimit,
    TooLarge,
    check_expansion,
)
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.text import one_line
from django_domain_events.time_types import plain

MAX_NESTING = 30
_SMALLEST_INTEGER, _LARGEST_INTEGER = -(2**63), 2**63 - 1
# From here on a float is written with an exponent, which PostgreSQL's jsonb turns into an integer.
_HUGE_FLOAT = 1e16

encode_json = msgspec.json.Encoder().encode
decode_json = msgspec.json.Decoder().decode


class BadValue(Exception):
    """A value breaks a rule. Its path grows as the error leaves each container."""

    def __init__(self, rule: str, path: Iterable[str | int] = ()) -> None:
        self.rule = rule
        self.path = list(path)

    def in_event(self, event_name: str, root: str = "data") -> InvalidEvent:
        location = root + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path)
        return InvalidEvent(f"{event_name}: {one_line(location, 200)} {one_line(self.rule, 500)}")


def to_json(
    value: object, *, typed: bool = False, limit: SizeLimit = NO_LIMIT, copier: "type[Copier] | None" = None
) -> tuple[Any, bytes]:
    """A private copy of `value` as plain JSON data, and its text. Raises BadValue and TooLarge.

    `typed` admits what only an event class can bring back: dataclasses, sets, bytes, numbers as keys.
    """
    copying = (copier or Copier)(typed, limit)
    data = copying.copy(value, 0)
    return data, encode_json(spell_out_floats(data) if copying.saw_huge_float else data)


def check_text(text: str) -> str:
    if "\x00" in text:
        raise BadValue("must not contain a NUL character.")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise BadValue("must not contain a lone surrogate.") from None
    return text


def is_model_instance(value: object) -> bool:
    from django.db.models import Model

    return isinstance(value, Model)


class Copier:
    """Copies a value as JSON data, counting down its SizeLimit.

    The counting costs time. To make up for it, the loops copy text and integers inline instead of calling
    `copy`.
    """

    __slots__ = ("characters_left", "is_limited", "members_left", "saw_huge_float", "typed")

    def __init__(self, typed: bool, limit: SizeLimit) -> None:
        self.typed = typed
        self.characters_left, self.members_left = limit
        self.is_limited = limit is not NO_LIMIT
        self.saw_huge_float = False

    def copy(self, value: Any, depth: int) -> Any:
        # Exact types first, the commonest at the top: this runs for every value of every event.
        kind = type(value)
        if kind is str:
            self.characters_left -= len(value)
            if self.characters_left < 0:
                raise TooLarge
            return value if value.isascii() and "\x00" not in value else check_text(value)
        if kind is int:
            if _SMALLEST_INTEGER <= value <= _LARGEST_INTEGER:
                return value
            raise BadValue("must be an integer within 64 bits. Send a larger one as text.")
        if value is None or kind is bool:
            return value
        if kind is dict:
            return self._copy_object(value, depth)
        if kind is list:
            return self._copy_array(value, depth)
        if kind is float:
            if not -_HUGE_FLOAT < value < _HUGE_FLOAT:
                if not math.isfinite(value):
                    raise BadValue("must be a finite number.")
                self.saw_huge_float = True
                # spell_out_floats will write all its digits, so count them.
                self._count_characters(int(math.log10(abs(value))))
            return value
        if self.typed and hasattr(kind, "__dataclass_fields__"):
            return self._copy_object({name: getattr(value, name) for name in field_names(kind)}, depth)
        if isinstance(value, Decimal):
            if not value.is_finite():
                raise BadValue("must be a finite number.")
            text = str(value)
            self._count_characters(len(text))
            return text
        if isinstance(value, UUID):
            return str(value)
        return self._copy_rarer(value, depth)

    def _copy_rarer(self, value: Any, depth: int) -> Any:
        if issubclass(type(value), LazyObject):
            # It passes isinstance() for the type that it stands for, but int() and msgspec refuse it.
            if value._wrapped is empty:
                value._setup()
            return self.copy(value._wrapped, depth)
        if isinstance(value, date | time | timedelta):
            try:
                return msgspec.to_builtins(value)
            except TypeError:
                # A subclass, such as a frozen clock's. msgspec knows only the exact types.
                return _subclass_as_text(value)
        if isinstance(value, Enum):
            return self.copy(value.value, depth)
        if issubclass(type(value), str):
            return self.copy(str.__str__(value), depth)
        if isinstance(value, Promise | str):
            return self.copy(str.__str__(str(value)), depth)
        if isinstance(value, int | float):
            return self.copy(int(value) if isinstance(value, int) else float(value), depth)
        if isinstance(value, Mapping):
            return self._copy_object(value, depth)
        if isinstance(value, list | tuple):
            return self._copy_array(value, depth)
        if self.typed and isinstance(value, set | frozenset):
            return sorted(self._copy_array(value, depth), key=_set_order)
        if self.typed and isinstance(value, bytes | bytearray | msgspec.Struct):
            if self.is_limited:
                check_expansion(value, SizeLimit(self.characters_left, self.members_left))
            try:
                return self.copy(msgspec.to_builtins(value, order="deterministic", enc_hook=plain), depth)
            except TypeError as error:
                raise BadValue(f"cannot be stored: {error}.") from None
        if is_model_instance(value):
            raise BadValue("must not be a model instance. Send its primary key, or the values that matter.")
        raise BadValue(
            f"is of type {type(value).__name__}, which JSON cannot hold. "
            "Use text, numbers, booleans, None, lists and dicts."
        )

    def _copy_object(self, mapping: Mapping[Any, Any], depth: int) -> dict[str, Any]:
        size = len(mapping)
        self.members_left -= size
        if depth >= MAX_NESTING or self.members_left < 0:
            raise _too_deep_or_large(depth)
        depth += 1
        copied: dict[str, Any] = {}
        characters = 0
        for key, value in mapping.items():
            if type(key) is str and key.isascii() and "\x00" not in key:
                characters += len(key)
            else:
                key = self._copy_key(key)
            if type(value) is str and value.isascii() and "\x00" not in value:
                characters += len(value)
                if characters > self.characters_left:
                    raise TooLarge
                copied[key] = value
            elif type(value) is int and _SMALLEST_INTEGER <= value <= _LARGEST_INTEGER:
                copied[key] = value
            else:
                try:
                    copied[key] = self.copy(value, depth)
                except BadValue as problem:
                    problem.path.insert(0, key)
                    raise
        self.characters_left -= characters
        if self.characters_left < 0:
            raise TooLarge
        if len(copied) < size:
            raise BadValue("has two keys that are the same as text.")
        return copied

    def _copy_key(self, key: object) -> str:
        characters_left = self.characters_left
        try:
            copied = self.copy(key, MAX_NESTING - 1)
        except BadValue as problem:
            raise BadValue(f"has a key that {problem.rule}") from None
        if isinstance(copied, str):
            return copied
        if self.typed and type(copied) in (int, float):
            # As a key, a huge float keeps its exponent, so it must not count as spelt out.
            self.characters_left = characters_left
            return str(copied)
        raise BadValue(f"has a key of type {type(key).__name__}, but the keys of JSON are text.")

    def _copy_array(self, items: Collection[Any], depth: int) -> list[Any]:
        self.members_left -= len(items)
        if depth >= MAX_NESTING or self.members_left < 0:
            raise _too_deep_or_large(depth)
        depth += 1
        copied: list[Any] = []
        characters = 0
        try:
            for item in items:
                if type(item) is str and item.isascii() and "\x00" not in item:
                    characters += len(item)
                    if characters > self.characters_left:
                        raise TooLarge
                    copied.append(item)
                elif type(item) is int and _SMALLEST_INTEGER <= item <= _LARGEST_INTEGER:
                    copied.append(item)
                else:
                    copied.append(self.copy(item, depth))
        except BadValue as problem:
            problem.path.insert(0, len(copied))
            raise
        self.characters_left -= characters
        if self.characters_left < 0:
            raise TooLarge
        return copied

    def _count_characters(self, count: int) -> None:
        self.characters_left -= count
        if self.characters_left < 0:
            raise TooLarge


def _too_deep_or_large(depth: int) -> Exception:
    if depth >= MAX_NESTING:
        return BadValue(f"is nested deeper than {MAX_NESTING} levels, or contains itself.")
    return TooLarge()


def _subclass_as_text(value: date | time | timedelta) -> str:
    if isinstance(value, timedelta):
        return str(msgspec.to_builtins(plain(value)))
    return value.isoformat().replace("+00:00", "Z")


def _set_order(item: object) -> tuple[int, Any]:
    return (0, item) if isinstance(item, int | float) else (1, encode_json(item))


def spell_out_floats(data: Any) -> Any:
    """A copy for msgspec to encode, in which each huge float has all its digits and a decimal point."""
    if isinstance(data, dict):
        return {key: spell_out_floats(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [spell_out_floats(item) for item in data]
    if isinstance(data, float) and _HUGE_FLOAT <= abs(data) < math.inf:
        return msgspec.Raw(f"{Decimal(repr(data)):f}.0")
    return data
