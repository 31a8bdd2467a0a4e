"""Turns an annotation into one that msgspec can decode, and refuses a type that cannot be stored."""

from collections import abc
from types import NoneType
from typing import Annotated, Any, Union, get_args

import msgspec

from django_domain_events.declarations.events.class_kinds import is_pydantic, is_pydantic_v1, is_secret_class
from django_domain_events.declarations.events.codec import is_plain, why_not_stored
from django_domain_events.declarations.events.extended.annotations import (
    class_of,
    is_recursive_alias,
    is_union,
    unaliased,
)
from django_domain_events.declarations.events.extended.reader import Placeholder, Reader, Unstorable
from django_domain_events.declarations.events.extended.records import record_reader
from django_domain_events.declarations.events.extended.single_values import RegisteredReader, SecretReader
from django_domain_events.declarations.events.extended.unions import UnionReader
from django_domain_events.declarations.events.registered_types import registered_types

_CONTAINERS = (
    *(list, tuple, set, frozenset, dict),
    *(abc.Collection, abc.Sequence, abc.MutableSequence, abc.Set, abc.MutableSet),
    *(abc.Mapping, abc.MutableMapping),
)


class Translation:
    """That of one event class, with all the types that it mentions."""

    def __init__(self) -> None:
        # A list, because not every annotation can be hashed.
        self._placeholders: list[tuple[Any, Placeholder]] = []

    def mentions(self, test: abc.Callable[[type], bool]) -> bool:
        classes = (class_of(annotation) for annotation, _ in self._placeholders)
        return any(isinstance(cls, type) and test(cls) for cls in classes)

    def translate(self, annotation: Any, field_name: str = "") -> Any:
        """Raises Unstorable, NameError for a forward reference, and TypeError for what msgspec refuses."""
        try:
            if is_recursive_alias(annotation):
                raise Unstorable("is typed as an alias that contains itself. Make it a class.")
            annotation = unaliased(annotation)
            return annotation if is_plain(annotation) else self._translate(annotation)
        except Unstorable as problem:
            problem.path[:0] = [field_name] if field_name else []
            raise

    def _translate(self, annotation: Any) -> Any:
        cls, arguments = class_of(annotation), get_args(annotation)
        if cls is Annotated:
            inner = self.translate(arguments[0])
            return Annotated[inner, *arguments[1:]]
        if is_union(annotation):
            return self._translate_union(arguments)
        if cls in _CONTAINERS:
            return cls[tuple(one if one is ... else self.translate(one) for one in arguments)]
        if not isinstance(cls, type):
            raise TypeError(f"{annotation!r} is not supported")
        return self._placeholder(annotation, _reader_for(annotation))

    def _translate_union(self, arguments: tuple[Any, ...]) -> Any:
        empty = [one for one in arguments if one in (NoneType, msgspec.UnsetType)]
        members = [one for one in arguments if one not in empty]
        if len(members) == 1:
            return Union[self.translate(members[0]), *empty]
        bare = [unaliased(get_args(one)[0] if class_of(one) is Annotated else one) for one in members]
        if all(is_plain(one) and not _has_fields(one) for one in bare):
            # Such as `str | UUID`, which no data tells apart. msgspec will say why.
            return Union[*arguments]
        return Union[self._placeholder(tuple(members), UnionReader(members)), *empty]

    def _placeholder(self, annotation: Any, reader: Reader) -> Placeholder:
        for known, placeholder in self._placeholders:
            if known == annotation:
                return placeholder
        placeholder = Placeholder("Placeholder", (), {"reader": reader})
        self._placeholders.append((annotation, placeholder))
        reader.prepare(self.translate)
        return placeholder


def _has_fields(annotation: Any) -> bool:
    return isinstance(class_of(annotation), type) and record_reader(annotation) is not None


def _reader_for(annotation: Any) -> Reader:
    cls = class_of(annotation)
    if cls in registered_types:
        return RegisteredReader(cls)
    if is_secret_class(cls):
        return SecretReader(annotation)
    if is_pydantic(cls):
        from django_domain_events.declarations.events.extended.pydantic_classes import PydanticReader

        return PydanticReader(cls)
    if is_pydantic_v1(cls):
        raise Unstorable(
            f"is typed as {cls.__name__}, a model of Pydantic 1. "
            "Use Pydantic 2's BaseModel, or register_type()."
        )
    if reader := record_reader(annotation):
        return reader
    raise Unstorable(why_not_stored(cls))
