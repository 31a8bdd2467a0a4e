"""The field types that the project has admitted with `register_type`."""

from collections.abc import Callable
from typing import Any, NamedTuple


class RegisteredType(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


# Not in the registry, because an event class keeps its fields' types when a test's registry ends.
registered_types: dict[type, RegisteredType] = {}


def registration_of(value: object) -> RegisteredType | None:
    """That of the value's class, or of its nearest base."""
    if not registered_types:
        return None
    return next((registered_types[cls] for cls in type(value).__mro__ if cls in registered_types), None)
