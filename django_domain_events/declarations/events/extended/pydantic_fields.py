"""Finds the fields of a Pydantic class that we store, because Pydantic would mask them or cannot."""

import dataclasses
from collections import OrderedDict, abc, defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

import pydantic
from pydantic.dataclasses import rebuild_dataclass
from pydantic.fields import FieldInfo

from django_domain_events.declarations.events.class_kinds import is_pydantic, is_pydantic_v1, is_secret_class
from django_domain_events.declarations.events.extended.annotations import (
    class_of,
    field_types,
    is_named_tuple,
    is_typed_dict,
    is_union,
    unaliased,
)
from django_domain_events.declarations.events.extended.reader import Unstorable

# Pydantic takes these, but they do not come back from a database. PostgreSQL sorts the keys of an object.
_UNSTORABLE = (OrderedDict, abc.Callable, abc.Generator, abc.Iterable, type)
_SERIALIZERS = (pydantic.PlainSerializer, pydantic.WrapSerializer, pydantic.GetPydanticSchema)


def fields_of(cls: Any) -> dict[str, FieldInfo]:
    """Raises NameError for a forward reference that cannot be resolved yet."""
    if cls is pydantic.BaseModel:
        raise Unstorable("has a field typed as BaseModel, which could be any model. List them in a union.")
    if not cls.__pydantic_complete__:
        # At depth 0, names are not looked up among this function's variables.
        if dataclasses.is_dataclass(cls):
            rebuild_dataclass(cls, _parent_namespace_depth=0)  # type: ignore[arg-type]
        else:
            cls.model_rebuild(_parent_namespace_depth=0)
    return dict(cls.__pydantic_fields__)


@lru_cache(maxsize=2048)
def own_fields(cls: type) -> tuple[str, ...]:
    return tuple(
        name
        for name, field in fields_of(cls).items()
        if not field.exclude and any(_needs_us(*inner) for inner in _classes_in_field(cls, name, False, []))
    )


def classes_within(cls: type) -> set[type]:
    """The class, and those that its fields mention at any depth."""
    return {inner for inner, _ in _classes_in(cls, False, [])}


def input_keys(name: str, field: FieldInfo) -> list[str]:
    """The keys under which Pydantic looks for a field: its aliases, and then its name."""
    alias: Any = field.validation_alias or field.alias or name
    choices = getattr(alias, "choices", [alias])
    return [*(choice if isinstance(choice, str) else choice.path[0] for choice in choices), name]


def _needs_us(cls: type, has_serializer: bool) -> bool:
    return is_secret_class(cls) or (not has_serializer and (cls in _UNSTORABLE or not _is_known(cls)))


def _is_known(cls: type) -> bool:
    # Pydantic knows a defaultdict only with its arguments.
    if _has_fields(cls) or cls is defaultdict:
        return True
    try:
        return not is_pydantic_v1(cls) and bool(pydantic.TypeAdapter(cls))
    except pydantic.PydanticSchemaGenerationError:
        return False


def _has_fields(cls: type) -> bool:
    return is_pydantic(cls) or dataclasses.is_dataclass(cls) or is_typed_dict(cls) or is_named_tuple(cls)


def _classes_in_field(cls: Any, name: str, has_serializer: bool, seen: list[Any]) -> Iterator[Any]:
    decorators = cls.__pydantic_decorators__
    has_serializer = has_serializer or bool(decorators.model_serializers)
    has_serializer |= any({name, "*"} & {*one.info.fields} for one in decorators.field_serializers.values())
    return _classes_in(fields_of(cls)[name].rebuild_annotation(), has_serializer, seen)


def _classes_in(annotation: Any, has_serializer: bool, seen: list[Any]) -> Iterator[tuple[type, bool]]:
    """Each class in an annotation, and whether the project has told Pydantic how to write it."""
    # An alias or a class may contain itself. `seen` is a list, because not every annotation can be hashed.
    if (annotation, has_serializer) in seen or get_origin(annotation) in (Literal, ClassVar):
        return
    seen.append((annotation, has_serializer))
    annotation = unaliased(annotation)
    cls, arguments = class_of(annotation), get_args(annotation)
    if cls is Annotated:
        has_serializer = has_serializer or any(map(_is_serializer, arguments[1:]))
        arguments = arguments[:1]
    elif isinstance(cls, type) and not is_union(annotation):
        yield cls, has_serializer
        if is_pydantic(cls):
            for name, field in fields_of(cls).items():
                if not field.exclude:
                    yield from _classes_in_field(cls, name, has_serializer, seen)
        elif _has_fields(cls):
            arguments = tuple(field_types(annotation).values())
    for argument in arguments:
        yield from _classes_in(argument, has_serializer, seen)


def _is_serializer(marker: object) -> bool:
    is_from_elsewhere = not getattr(marker, "__module__", "").startswith("pydantic.")
    return isinstance(marker, _SERIALIZERS) or (
        is_from_elsewhere and hasattr(marker, "__get_pydantic_core_schema__")
    )
