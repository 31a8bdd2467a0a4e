"""The JSON Schema of an event class.

msgspec's own is not enough to compare by: there a datetime is any string, and the keys of a dict have no
type. It also holds class names and docstrings, which may change freely.
"""

import dataclasses
import json
from contextlib import suppress
from enum import Flag
from typing import Any

from django.utils import translation
from msgspec import NODEFAULT
from msgspec import inspect as types

from django_domain_events.declarations.events.class_kinds import field_names, is_attrs, is_pydantic
from django_domain_events.declarations.events.codecs import codec_for
from django_domain_events.declarations.events.values import BadValue, to_json
from django_domain_events.time_types import standard_class, stands_in_for_standard_class

Schema = dict[str, Any]

_BYTES = {"type": "string", "contentEncoding": "base64"}
_SCALARS: dict[type, Schema] = {
    types.NoneType: {"type": "null"},
    types.BoolType: {"type": "boolean"},
    types.IntType: {"type": "integer"},
    types.FloatType: {"type": "number"},
    types.StrType: {"type": "string"},
    types.BytesType: _BYTES,
    types.ByteArrayType: _BYTES,
    types.DecimalType: {"type": "string", "format": "decimal"},
    types.UUIDType: {"type": "string", "format": "uuid"},
    types.DateType: {"type": "string", "format": "date"},
    types.TimeType: {"type": "string", "format": "time"},
    types.DateTimeType: {"type": "string", "format": "date-time"},
    types.TimeDeltaType: {"type": "string", "format": "duration"},
}
_CONSTRAINTS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "multiple_of": "multipleOf",
    "pattern": "pattern",
    "tz": "x-timezone",
}
_LENGTH_SUFFIXES = {"string": "Length", "array": "Items", "object": "Properties"}
_RECORDS = (types.DataclassType, types.TypedDictType, types.StructType, types.NamedTupleType)


def class_schema(event_class: type) -> Schema:
    writer = _Writer()
    # A default may be a lazily translated string, and the schema must not depend on the active language.
    with translation.override(None):
        schema = writer.write(types.type_info(codec_for(event_class).annotation))
    return {**schema, "$defs": writer.definitions} if writer.definitions else schema


class _Writer:
    """Writes nested classes inline. Only a class that contains itself goes to `$defs`."""

    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}
        self._in_progress: list[type] = []
        self._names: dict[type, str] = {}

    def write(self, info: Any) -> Schema:
        if isinstance(info, types.Metadata):
            description = (info.extra_json_schema or {}).get("description")
            return self.write(info.type) | ({"description": description} if description else {})
        if isinstance(info, types.CustomType) and hasattr(info.cls, "reader"):
            # A placeholder, for a type that msgspec does not decode itself.
            return self.write(info.cls.reader.describe())
        if isinstance(info, _RECORDS):
            return self._named(info)
        schema = self._unconstrained(info)
        suffix = _LENGTH_SUFFIXES.get(schema.get("type", ""))
        for attribute, keyword in {
            **_CONSTRAINTS,
            "min_length": f"min{suffix}",
            "max_length": f"max{suffix}",
        }.items():
            if (value := getattr(info, attribute, None)) is not None:
                schema[keyword] = value
        return schema

    def _unconstrained(self, info: Any) -> Schema:
        if type(info) in _SCALARS:
            return dict(_SCALARS[type(info)])
        if isinstance(info, types.CustomType) and stands_in_for_standard_class(info.cls):
            # msgspec no longer knows a field's `date` or `datetime` once freezegun has started or stopped.
            is_date = standard_class(info.cls).__name__ == "date"
            return dict(_SCALARS[types.DateType if is_date else types.DateTimeType])
        if isinstance(info, types.UnionType):
            members = map(self.write, info.types)
            return {"anyOf": sorted(members, key=lambda one: (one.get("type") == "null", _text(one)))}
        if isinstance(info, types.LiteralType):
            return {"enum": _in_order(info.values)}
        if isinstance(info, types.EnumType):
            values = _in_order({member.value for member in info.cls.__members__.values()})
            return {"type": "integer", "x-flags": values} if issubclass(info.cls, Flag) else {"enum": values}
        if isinstance(info, types.TupleType):
            return _tuple([self.write(item) for item in info.item_types], len(info.item_types))
        if isinstance(info, types.CollectionType):
            is_set = isinstance(info, types.SetType | types.FrozenSetType)
            return {"type": "array", "items": self.write(info.item_type)} | (
                {"uniqueItems": True} if is_set else {}
            )
        if hasattr(info, "key_type"):
            keys = _as_key(self.write(info.key_type))
            return {"type": "object", "additionalProperties": self.write(info.value_type)} | (
                {} if keys in ({}, {"type": "string"}) else {"propertyNames": keys}
            )
        return {}

    def _named(self, info: Any) -> Schema:
        cls = info.cls
        if cls in self._in_progress:
            name = cls.__name__
            while cls not in self._names and name in self._names.values():
                name += "_"
            self._names.setdefault(cls, name)
        elif cls not in self._names:
            self._in_progress.append(cls)
            schema = self._record(info)
            self._in_progress.pop()
            if cls not in self._names:
                return schema
            self.definitions[self._names[cls]] = schema
        return {"$ref": f"#/$defs/{self._names[cls]}"}

    def _record(self, info: Any) -> Schema:
        fields = list(info.fields)
        if isinstance(info, types.StructType) and is_pydantic(info.cls):
            from django_domain_events.contracts.pydantic_schemas import pydantic_schema

            own_fields = {field.name: self.write(field.type) for field in fields}
            return pydantic_schema(info.cls, own_fields, self.definitions)
        if dataclasses.is_dataclass(info.cls) and isinstance(info.cls, type):
            declared = field_names(info.cls)
            fields.sort(key=lambda field: declared.index(field.name))
        properties = {field.encode_name: self.write(field.type) | _default(field) for field in fields}
        required = [field.encode_name for field in fields if field.required]
        if tag_field := getattr(info, "tag_field", None):
            properties = {tag_field: {"enum": [info.tag]}, **properties}
            required.append(tag_field)
        if isinstance(info, types.NamedTupleType) or getattr(info, "array_like", False):
            return _tuple(list(properties.values()), len(required))
        schema: Schema = {"type": "object", "properties": properties, "required": sorted(required)}
        if hasattr(info.cls, "__post_init__"):
            schema["x-post-init"] = True
        if isinstance(info, types.StructType) and _has_attrs_validators(info.cls):
            schema["x-validators"] = True
        if getattr(info, "forbid_unknown_fields", False):
            schema["x-only-fields"] = sorted(properties)
        return schema


def _has_attrs_validators(cls: Any) -> bool:
    return is_attrs(cls) and (
        hasattr(cls, "__attrs_post_init__") or any(field.validator for field in cls.__attrs_attrs__)
    )


def _tuple(items: list[Schema], required: int) -> Schema:
    schema = {"type": "array", "minItems": required, "maxItems": len(items)}
    return schema | ({"prefixItems": items} if items else {})


def _as_key(schema: Schema) -> Schema:
    """JSON's keys are text, whatever their type in Python."""
    if "enum" in schema:
        return {"enum": [str(value) for value in schema["enum"]]}
    if schema.get("type") in ("integer", "number"):
        limits = {f"x-{keyword}": value for keyword, value in schema.items() if keyword != "type"}
        return {"type": "string", "format": schema["type"], **limits}
    return schema


def _default(field: types.Field) -> Schema:
    """The field's `default` keyword, if it has one.

    A default factory may query, or give a new value each time. So only those of empty collections are called.
    """
    factory = field.default_factory
    value = factory() if factory in (list, dict, set, frozenset, tuple) else field.default
    if value is not NODEFAULT:
        with suppress(BadValue):
            return {"default": to_json(value, typed=True)[0]}
    return {}


def _in_order(values: Any) -> list[Any]:
    plain = to_json(list(values), typed=True)[0]
    return sorted(plain, key=lambda value: (0, value, "") if type(value) is int else (1, 0, _text(value)))


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)
