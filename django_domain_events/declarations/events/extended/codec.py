"""The codec of an event class that is, or has a field of, a type that msgspec cannot store alone."""

from collections.abc import Iterator
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from django_domain_events.declarations.events.class_kinds import is_pydantic, is_secret_class
from django_domain_events.declarations.events.codec import ClassCodec
from django_domain_events.declarations.events.extended.comparing import refuse_change, refuse_unknown_fields
from django_domain_events.declarations.events.extended.copying import BytesRefusingCopier, ExtendedCopier
from django_domain_events.declarations.events.extended.reader import Decoder, Unstorable
from django_domain_events.declarations.events.extended.records import Field, record_reader
from django_domain_events.declarations.events.extended.translation import Translation
from django_domain_events.declarations.events.size_limits import NO_LIMIT, SizeLimit
from django_domain_events.declarations.events.values import to_json


class ExtendedCodec(ClassCodec):
    def __init__(self, event_class: type, label: str) -> None:
        """Raises ImproperlyConfigured, and what `Translation.translate` raises."""
        translation = Translation()
        try:
            self.annotation = translation.translate(event_class)
        except Unstorable as problem:
            raise ImproperlyConfigured(
                f"{label}: {'.'.join(problem.path) or 'it'} {problem.reason}"
            ) from None
        if translation.mentions(is_secret_class):
            self.secret_fields = frozenset(_secret_fields(event_class))
        self._data_copier = BytesRefusingCopier if translation.mentions(is_pydantic) else ExtendedCopier
        self._whole = Decoder(self.annotation)

    def decode(self, json: bytes) -> Any:
        return self._whole.from_json(json)

    def write_instance(self, event: object, limit: SizeLimit = NO_LIMIT) -> tuple[Any, bytes]:
        return to_json(event, typed=True, limit=limit, copier=ExtendedCopier)

    def write_data(self, data: object, limit: SizeLimit = NO_LIMIT) -> tuple[Any, bytes]:
        return to_json(data, typed=True, limit=limit, copier=self._data_copier)

    def from_instance(self, event: object, limit: SizeLimit) -> tuple[Any, bytes, Any]:
        data, json = self.write_instance(event, limit)
        received = self.decode(json)
        refuse_change(event, received, [])
        return data, json, received

    def refuse_unknown_fields(self, given: Any, received: Any) -> None:
        refuse_unknown_fields(given, received, [])


def _secret_fields(cls: type) -> Iterator[str]:
    if is_pydantic(cls):
        from django_domain_events.declarations.events.extended.pydantic_fields import fields_of, own_fields

        fields = [Field(name, fields_of(cls)[name].annotation) for name in own_fields(cls)]
    else:
        fields = reader.fields() if (reader := record_reader(cls)) else []
    for field in fields:
        translation = Translation()
        translation.translate(field.annotation)
        if translation.mentions(is_secret_class):
            yield from (field.name, field.key)
