"""Turns other libraries' classes, secrets and registered types into JSON data."""

from typing import Any

import msgspec

from django_domain_events.declarations.events.class_kinds import (
    field_names,
    field_values,
    is_pydantic,
    is_record,
    is_secret_class,
    stored_names,
)
from django_domain_events.declarations.events.extended.reader import refusing
from django_domain_events.declarations.events.registered_types import registration_of
from django_domain_events.declarations.events.size_limits import SizeLimit, check_expansion
from django_domain_events.declarations.events.values import MAX_NESTING, BadValue, Copier
from django_domain_events.sensitive_names import SECRET_KEY

_PLAIN = frozenset({str, int, float, bool, type(None), list, dict})


class ExtendedCopier(Copier):
    def copy(self, value: Any, depth: int) -> Any:
        cls = type(value)
        if cls in _PLAIN:
            return super().copy(value, depth)
        if registration := registration_of(value):
            with refusing(f"the encode function of {cls.__name__}"):
                encoded = registration.encode(value)
            return super().copy(encoded, depth)
        if is_secret_class(cls):
            return super().copy({SECRET_KEY: value.get_secret_value()}, depth)
        if is_pydantic(cls):
            return self._copy_pydantic(value, depth)
        if is_record(cls):
            return super().copy(_data_of(value), depth)
        return super().copy(value, depth)

    def _copy_pydantic(self, instance: Any, depth: int) -> Any:
        from django_domain_events.declarations.events.extended.pydantic_classes import dump

        if self.is_limited:
            check_expansion(instance, SizeLimit(self.characters_left, self.members_left))
        data = dump(instance)
        # A root model's data may be another instance. That counts as a level, in case it contains itself.
        if type(data) in _PLAIN or depth >= MAX_NESTING:
            return super().copy(data, depth)
        return self.copy(data, depth + 1)


class BytesRefusingCopier(ExtendedCopier):
    """For data that Pydantic will read, which would take our base64 for the bytes themselves."""

    def copy(self, value: Any, depth: int) -> Any:
        if isinstance(value, bytes | bytearray):
            raise BadValue("must not be bytes here. Give the text that is stored for them, or an instance.")
        return super().copy(value, depth)


def _data_of(record: Any) -> dict[str, Any] | list[Any]:
    cls, values = type(record), field_values(record)
    for name in field_names(cls):
        if name not in values:
            raise BadValue("has no value. Set it, or give it a default.", [name])
    if not isinstance(record, msgspec.Struct):
        return values
    config = record.__struct_config__
    data: dict[str, Any] = {config.tag_field: config.tag} if config.tag_field else {}
    data.update(zip(stored_names(cls), values.values(), strict=True))
    if config.array_like:
        return list(data.values())
    return {key: value for key, value in data.items() if value is not msgspec.UNSET}
