"""Bounds the work of turning a value into JSON.

A value that refers to one string or list many times is small in memory and huge as JSON, and msgspec
crashes the process when memory runs out. So values are counted before they are encoded.
"""

import sys
from collections import deque
from collections.abc import Collection
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from django_domain_events.declarations.events.class_kinds import field_values, is_record


class TooLarge(Exception):
    """A value is over its SizeLimit."""


class SizeLimit(NamedTuple):
    """The most characters of text, and the most members of lists and dicts, that a value may expand to."""

    characters: int
    members: int


#: For stored events, which must be delivered even if MAX_EVENT_BYTES has been lowered since.
NO_LIMIT = SizeLimit(sys.maxsize, sys.maxsize)
#: For values that are not stored as they are. It depends on no setting.
MEMORY_LIMIT = SizeLimit(characters=2**25, members=2**19)


@lru_cache(maxsize=8)
def limit_for(max_event_bytes: int) -> SizeLimit:
    """A limit that stops only values over twice `max_event_bytes`.

    A value that is just too large is then still encoded, so its error can give the exact size.
    """
    # A character takes one byte at least, and a member two with its comma.
    return SizeLimit(characters=2 * max_event_bytes, members=max_event_bytes)


@lru_cache(maxsize=8)
def with_room_to_shrink(limit: SizeLimit) -> SizeLimit:
    return SizeLimit(*map(max, limit, MEMORY_LIMIT))


def check_expansion(root: object, limit: SizeLimit) -> None:
    """Raises TooLarge if msgspec or Pydantic, which cannot be stopped midway, would expand `root` too far."""
    characters, members = limit
    unvisited: list[Any] = [root]
    while unvisited:
        value = unvisited.pop()
        if isinstance(value, Enum):
            unvisited.append(value.value)
        elif isinstance(value, bytes | bytearray | memoryview):
            characters -= len(value)
        elif isinstance(value, Decimal):
            characters -= len(str(value))
        elif not isinstance(value, str | int | float | None):
            inner = _members(value)
            members -= len(inner)
            unvisited += inner
            if isinstance(value, dict):
                unvisited += value
        if characters < 0 or members < 0:
            raise TooLarge


def _members(value: Any) -> Collection[Any]:
    if isinstance(value, list | tuple | set | frozenset | deque):
        return value
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, msgspec.Struct):
        return _written_fields(value)
    return field_values(value).values() if is_record(type(value)) else ()


def _written_fields(struct: Any) -> list[Any]:
    values = list(msgspec.structs.astuple(struct))
    if struct.__struct_config__.omit_defaults:
        # The defaults belong to the last fields. An empty collection is the default of its factory.
        for index, default in enumerate(reversed(struct.__struct_defaults__), start=1):
            value = values[-index]
            if value is default or (type(value) in (list, set, dict) and not value):
                values[-index] = msgspec.UNSET
    return [value for value in values if value is not msgspec.UNSET]
