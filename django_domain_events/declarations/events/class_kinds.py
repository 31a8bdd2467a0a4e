"""Recognises dataclasses, and the classes of Pydantic, attrs and msgspec, without importing any library."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from django_domain_events.sensitive_names import SECRET_KEY


def is_pydantic(cls: type) -> bool:
    """Whether this is a model or a dataclass of Pydantic 2."""
    return "__pydantic_decorators__" in vars(cls)


def is_pydantic_v1(cls: type) -> bool:
    return hasattr(cls, "__config__") and hasattr(cls, "__fields__") and not is_pydantic(cls)


def is_attrs(cls: type) -> bool:
    return hasattr(cls, "__attrs_attrs__")


def is_record(cls: object) -> bool:
    """Whether this is a class with declared fields, of a kind that can be an event."""
    return isinstance(cls, type) and _has_fields(cls)


# Cached, because it is asked for each value, and a Pydantic class is slow to say that it lacks an attribute.
@lru_cache(maxsize=2048)
def _has_fields(cls: type) -> bool:
    return (
        is_pydantic(cls) or dataclasses.is_dataclass(cls) or issubclass(cls, msgspec.Struct) or is_attrs(cls)
    )


def is_secret_class(cls: type) -> bool:
    """Whether this is one of Pydantic's secret types, which print as a mask."""
    return any(
        base.__module__ == "pydantic.types" and "get_secret_value" in vars(base) for base in cls.__mro__
    )


def is_secret(value: object) -> bool:
    """Whether this is a secret as a class has it, or as it is stored."""
    return SECRET_KEY in value if type(value) is dict else is_secret_class(type(value))


def holds_secret(root: object) -> bool:
    """Whether this is a secret, or has one at any depth."""
    unvisited: list[Any] = [root]
    seen = set()
    while unvisited:
        value = unvisited.pop()
        if type(value) in (str, int) or id(value) in seen:
            continue
        seen.add(id(value))
        if is_secret(value):
            return True
        if isinstance(value, Mapping):
            unvisited.extend(value.values())
        elif isinstance(value, list | tuple | set | frozenset):
            unvisited.extend(value)
        elif is_record(type(value)):
            unvisited.extend(field_values(value).values())
    return False


def takes_extra_fields(cls: type) -> bool:
    return is_pydantic(cls) and getattr(cls, "model_config", {}).get("extra") == "allow"


def _read_field_names(record: Any) -> tuple[str, ...]:
    if dataclasses.is_dataclass(record):
        return tuple(field.name for field in dataclasses.fields(record))
    if is_attrs(record):
        return tuple(field.name for field in record.__attrs_attrs__)
    return tuple(record.model_fields if is_pydantic(record) else record.__struct_fields__)


field_names: Callable[[type], tuple[str, ...]] = lru_cache(maxsize=2048)(_read_field_names)


def stored_names(record: type) -> tuple[str, ...]:
    """The fields' keys in the data. Only a Struct's can differ from `field_names`."""
    return getattr(record, "__struct_encode_fields__", None) or field_names(record)


def field_values(instance: object) -> dict[str, Any]:
    """The fields of a record that have a value, with a Pydantic model's extra ones."""
    values = {
        name: getattr(instance, name) for name in field_names(type(instance)) if hasattr(instance, name)
    }
    return {**values, **(getattr(instance, "__pydantic_extra__", None) or {})}
