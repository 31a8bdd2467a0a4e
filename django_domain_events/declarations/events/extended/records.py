"""Reads the classes whose fields we decode ourselves: all but Pydantic's."""

import dataclasses
from typing import Any, NotRequired, get_origin

import msgspec
from msgspec import NODEFAULT
from msgspec import inspect as type_info

from django_domain_events.declarations.events.class_kinds import is_attrs
from django_domain_events.declarations.events.extended.annotations import (
    class_of,
    field_types,
    is_named_tuple,
    is_typed_dict,
)
from django_domain_events.declarations.events.extended.reader import (
    Decoder,
    Reader,
    Translate,
    Unstorable,
    refusing,
)
from django_domain_events.declarations.events.values import BadValue

_ABSENT: Any = object()


@dataclasses.dataclass
class Field:
    name: str
    annotation: Any
    default: Any = NODEFAULT
    default_factory: Any = NODEFAULT
    #: It may be left out although it has neither kind of default.
    is_optional: bool = False
    stored_as: str | None = None

    @property
    def key(self) -> str:
        return self.stored_as or self.name

    @property
    def is_required(self) -> bool:
        return self.default is NODEFAULT and self.default_factory is NODEFAULT and not self.is_optional


class RecordReader(Reader):
    """Has msgspec decode the data into a Struct with the same fields, and makes the instance from that."""

    def __init__(self, annotation: Any) -> None:
        self.annotation = annotation
        self.cls = class_of(annotation)

    def fields(self) -> list[Field]:
        raise NotImplementedError

    def make(self, values: dict[str, Any]) -> Any:
        """`values` lacks the fields that the data left out."""
        return self.cls(**values)

    def struct_options(self) -> dict[str, Any]:
        return {}

    def prepare(self, translate: Translate) -> None:
        self._fields = self.fields()
        for field in self._fields:
            field.annotation = translate(field.annotation, field.name)
        # The Struct's fields are numbered, because a TypedDict's keys need not be identifiers.
        numbered = {f"field{number}": field for number, field in enumerate(self._fields)}
        struct = msgspec.defstruct(
            self.cls.__name__,
            [
                (name, one.annotation, NODEFAULT if one.is_required else _ABSENT)
                for name, one in numbered.items()
            ],
            rename={name: field.key for name, field in numbered.items()},
            kw_only=True,
            **self.struct_options(),
        )
        self._decoder = Decoder(struct)

    def read(self, data: Any) -> Any:
        decoded = zip(self._fields, msgspec.structs.astuple(self._decoder.from_data(data)), strict=True)
        try:
            return self.make({field.name: value for field, value in decoded if value is not _ABSENT})
        except (TypeError, ValueError) as error:
            # As msgspec does with what __post_init__ raises.
            raise BadValue(f"does not fit its declaration: {str(error).rstrip('.')}.") from None

    def describe(self) -> type_info.Type:
        fields = tuple(
            type_info.Field(
                field.name,
                field.key,
                type_info.type_info(field.annotation),
                field.is_required,
                field.default,
                field.default_factory,
            )
            for field in self._fields
        )
        return type_info.StructType(self.annotation, fields, **self.struct_options())


class _DataclassReader(RecordReader):
    def fields(self) -> list[Field]:
        types = field_types(self.annotation)
        for name, annotation in types.items():
            if annotation is dataclasses.InitVar or isinstance(annotation, dataclasses.InitVar):
                raise Unstorable(
                    "is an InitVar, whose value the instance does not keep. Make it a field.", name
                )
        return [
            Field(field.name, types[field.name], _if_given(field.default), _if_given(field.default_factory))
            for field in dataclasses.fields(self.cls)
        ]

    def make(self, values: dict[str, Any]) -> Any:
        instance = object.__new__(self.cls)
        for field in self._fields:
            if field.name not in values:
                has_factory = field.default_factory is not NODEFAULT
                values[field.name] = field.default_factory() if has_factory else field.default
            object.__setattr__(instance, field.name, values[field.name])
        if hasattr(instance, "__post_init__"):
            instance.__post_init__()
        return instance


def _if_given(default: Any) -> Any:
    return NODEFAULT if default is dataclasses.MISSING else default


class _AttrsReader(RecordReader):
    """Stored values have been through their converters already, so only defaults are converted."""

    def fields(self) -> list[Field]:
        import attr

        types = field_types(self.annotation)
        fields = []
        for attribute in attr.fields(self.cls):
            field = Field(attribute.name, types.get(attribute.name, attribute.type or Any))
            field.is_optional = attribute.default is not attr.NOTHING
            if field.is_optional and attribute.converter is None:
                field.default_factory = getattr(attribute.default, "factory", NODEFAULT)
                field.default = attribute.default if field.default_factory is NODEFAULT else NODEFAULT
            fields.append(field)
        return fields

    def make(self, values: dict[str, Any]) -> Any:
        instance = object.__new__(self.cls)
        for attribute in self.cls.__attrs_attrs__:
            name = attribute.name
            value = values[name] if name in values else _attrs_default(attribute, instance)
            object.__setattr__(instance, name, value)
        for attribute in self.cls.__attrs_attrs__:
            if attribute.validator is not None:
                with refusing("its validator", attribute.name):
                    attribute.validator(instance, attribute, getattr(instance, attribute.name))
        if hasattr(instance, "__attrs_post_init__"):
            instance.__attrs_post_init__()
        if "_attrs_cached_hash" in getattr(getattr(self.cls.__hash__, "__code__", None), "co_names", ()):
            # With cache_hash=True, __hash__ expects __init__ to have set this.
            object.__setattr__(instance, "_attrs_cached_hash", None)
        return instance


def _attrs_default(attribute: Any, instance: object) -> Any:
    value, converter = attribute.default, attribute.converter
    if hasattr(value, "factory") and hasattr(value, "takes_self"):
        value = value.factory(instance) if value.takes_self else value.factory()
    if hasattr(converter, "takes_field"):
        more = [instance] * converter.takes_self + [attribute] * converter.takes_field
        return converter.converter(value, *more)
    return value if converter is None else converter(value)


class _StructReader(RecordReader):
    def fields(self) -> list[Field]:
        return [
            Field(field.name, field.type, field.default, field.default_factory, stored_as=field.encode_name)
            for field in msgspec.structs.fields(self.annotation)
        ]

    def struct_options(self) -> dict[str, Any]:
        options = ("tag_field", "tag", "array_like", "forbid_unknown_fields")
        return {option: getattr(self.cls.__struct_config__, option) for option in options}


class _TypedDictReader(RecordReader):
    def fields(self) -> list[Field]:
        optional = self.cls.__optional_keys__
        return [
            Field(name, annotation, is_optional=name in optional or get_origin(annotation) is NotRequired)
            for name, annotation in field_types(self.annotation).items()
        ]


class _NamedTupleReader(RecordReader):
    def fields(self) -> list[Field]:
        types, defaults = field_types(self.annotation), self.cls._field_defaults
        return [Field(name, types.get(name, Any), defaults.get(name, NODEFAULT)) for name in self.cls._fields]

    def struct_options(self) -> dict[str, Any]:
        return {"array_like": True}


def record_reader(annotation: Any) -> RecordReader | None:
    cls = class_of(annotation)
    if dataclasses.is_dataclass(cls):
        return _DataclassReader(annotation)
    if is_attrs(cls):
        return _AttrsReader(annotation)
    if issubclass(cls, msgspec.Struct):
        return _StructReader(annotation)
    if is_typed_dict(cls):
        return _TypedDictReader(annotation)
    return _NamedTupleReader(annotation) if is_named_tuple(cls) else None
