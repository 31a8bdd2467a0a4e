"""Reads a union of classes. msgspec takes only those whose members differ in their JSON type or tag."""

import math
from itertools import combinations
from typing import Any

from msgspec import inspect as type_info

from django_domain_events.declarations.events.class_kinds import is_pydantic, is_record, stored_names
from django_domain_events.declarations.events.extended.annotations import class_of, field_types
from django_domain_events.declarations.events.extended.reader import Decoder, Reader, Translate, Unstorable
from django_domain_events.declarations.events.values import BadValue


class UnionReader(Reader):
    """Takes the first member that accepts the data. Those whose fields are nearest its keys come first."""

    def __init__(self, members: list[Any]) -> None:
        self._members = members

    def prepare(self, translate: Translate) -> None:
        self._choices = [(_keys(member), Decoder(translate(member, ""))) for member in self._members]
        records = [member for member in self._members if _keys(member) is not None]
        for one, other in combinations(records, 2):
            if _keys(one) == _keys(other) and not _tag_field(one) and _types(one) == _types(other):
                raise Unstorable(
                    f"may be {one.__name__} or {other.__name__}, whose data looks the same. "
                    'Give each a field that tells them apart, such as kind: Literal["card"] = "card".'
                )

    def read(self, data: Any) -> Any:
        problems = []
        for _, decoder in sorted(self._choices, key=lambda choice: _distance(choice[0], data)):
            try:
                return decoder.from_data(data)
            except BadValue as problem:
                problems.append(problem)
        raise problems[0]

    def describe(self) -> type_info.Type:
        return type_info.UnionType(tuple(type_info.type_info(one.annotation) for _, one in self._choices))


def _keys(member: Any) -> set[str] | None:
    cls = class_of(member)
    return {*stored_names(cls), *filter(None, [_tag_field(member)])} if is_record(cls) else None


def _tag_field(member: Any) -> str | None:
    return getattr(getattr(class_of(member), "__struct_config__", None), "tag_field", None)


def _types(member: Any) -> dict[str, Any]:
    cls = class_of(member)
    if is_pydantic(cls):
        return {name: field.rebuild_annotation() for name, field in cls.__pydantic_fields__.items()}
    types = field_types(member)
    return {name: types.get(name) for name in stored_names(cls)}


def _distance(keys: set[str] | None, data: Any) -> tuple[float, float]:
    """How many of the data's keys a member would drop, and how many of its own it would miss."""
    if keys is None or not isinstance(data, dict):
        return 0, math.inf
    return len(data.keys() - keys), len(keys - data.keys())
