"""All that is known about one declared event name."""

import math
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, Any, Final, TypeGuard

from django.core.exceptions import ImproperlyConfigured

from django_domain_events.conf import must_be, read_count, read_retention
from django_domain_events.declarations.events.class_kinds import field_names
from django_domain_events.declarations.events.codec import ClassCodec
from django_domain_events.declarations.events.codecs import codec_for
from django_domain_events.declarations.events.size_limits import SizeLimit
from django_domain_events.declarations.events.subjects import SubjectTemplate
from django_domain_events.declarations.events.values import BadValue, decode_json, encode_json, to_json
from django_domain_events.declarations.names import read_aliases, read_name
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.text import one_line

if TYPE_CHECKING:
    from django_domain_events.declarations.events.json_schema.schema import JsonSchema


class Missing(Enum):
    """Marks an argument that was left out, where None has a meaning of its own."""

    MISSING = "missing"

    def __repr__(self) -> str:
        return "<missing>"


MISSING: Final = Missing.MISSING


class EventType:
    """`retention` is None to follow the setting, `math.inf` to keep for ever, or seconds."""

    def __init__(
        self,
        name: object,
        *,
        event_class: type | None = None,
        schema: object = None,
        subject: object = None,
        version: object = 1,
        aliases: object = (),
        retention: object = MISSING,
        upgrade: Callable[[Any, int], Any] | None = None,
    ) -> None:
        """Raises ValueError for a bad option."""
        self.name = read_name(name, "name")
        self.aliases = read_aliases(aliases, "aliases")
        self.names = (self.name, *self.aliases)
        self.version = _read_version(version)
        self.event_class = event_class
        self.retention = _read_own_retention(retention)
        if upgrade is not None and not callable(upgrade):
            raise must_be("upgrade", "a function of (data, version)", upgrade)
        self.upgrade = upgrade
        self._schema = _read_schema(schema)
        self.schema = self._schema.document if self._schema else None
        fields = [*field_names(event_class), *dir(event_class)] if event_class else None
        self.subject = None if subject is None else SubjectTemplate(subject, fields)

    def __repr__(self) -> str:
        return f"<EventType {self.name!r} version {self.version}>"

    def check_fields(self) -> None:
        """Raises ImproperlyConfigured for a field of the class whose type cannot be stored, or shown."""
        for name in sorted(self.secret_fields):
            if self.subject and name in self.subject.placeholders:
                raise ImproperlyConfigured(
                    f"Event {self.name!r}: subject uses {name!r}, which holds a secret. "
                    "A subject is shown to people, so use an id."
                )

    @property
    def secret_fields(self) -> frozenset[str]:
        """Raises ImproperlyConfigured for a field whose type cannot be stored."""
        return self._codec.secret_fields if self._codec else frozenset()

    @cached_property
    def _codec(self) -> ClassCodec | None:
        return codec_for(self.event_class) if self.event_class else None

    def encode(self, payload: object, limit: SizeLimit) -> tuple[Any, bytes, Any]:
        """Check an instance or data that is to be published. Raises InvalidEvent and TooLarge.

        Returns the data, its JSON, and the instance that a handler would get, if there is a class.
        """
        try:
            if self._codec is None:
                data, json, instance = *to_json(payload, limit=limit), None
            elif type(payload) is self.event_class:
                data, json, instance = self._codec.from_instance(payload, limit)
            else:
                data, json, instance = self._codec.from_data(payload, limit)
            if self._schema:
                self._schema.check(data)
        except BadValue as problem:
            raise problem.in_event(self.name) from None
        return data, json, instance

    def decode(self, data: Any, version: int) -> Any:
        """Stored data as an instance of the class, or as data if there is none. Raises InvalidEvent.

        For a class, the data may still be JSON, as a msgspec.Raw.
        """
        if self._codec is None:
            return self.upgraded(data, version)
        try:
            instance = self._codec.decode(encode_json(self._run_upgrade(data, version)))
            if self._schema:
                self._schema.check_stored(self._codec.write_instance(instance)[0])
        except BadValue as problem:
            raise problem.in_event(self.name, "stored data") from None
        return instance

    def upgraded(self, data: Any, version: int) -> Any:
        """Stored data in today's shape, with the defaults of fields added since. Raises InvalidEvent."""
        try:
            data = self._run_upgrade(data, version)
            if self._codec:
                declared, _ = self._codec.write_instance(self.decode(data, self.version))
                # The data of a root model, or of an array-like Struct, is no object.
                both_are_objects = isinstance(data, dict) and isinstance(declared, dict)
                return {**data, **declared} if both_are_objects else declared
            if self._schema:
                self._schema.check_stored(data)
        except BadValue as problem:
            raise problem.in_event(self.name, "stored data") from None
        return data

    def _run_upgrade(self, data: Any, version: int) -> Any:
        if version == self.version:
            return data
        if version > self.version:
            raise InvalidEvent(f"{self.name}: stored as version {version}; this code knows {self.version}.")
        if self.upgrade is None:
            return data
        try:
            # Upgrades tend to edit their argument, and other subscribers may share the data. So pass a copy.
            upgraded = self.upgrade(decode_json(encode_json(data)), version)
        except Exception as error:
            cause = one_line(f"{type(error).__name__}: {error}")
            raise InvalidEvent(f"{self.name}: upgrade() from version {version} raised {cause}") from error
        if upgraded is None and data is not None:
            raise InvalidEvent(f"{self.name}: upgrade() from version {version} must return the data.")
        return (self._codec.write_data(upgraded) if self._codec else to_json(upgraded))[0]


#: The classes that were given to `declare_event`. They are the project's or a library's, so they get no
#: attribute, as a DomainEvent does. Their subclasses would inherit one.
declared_classes: dict[type, EventType] = {}


def event_type_of(class_or_instance: object) -> EventType | None:
    """None for anything but a named event class, or an instance of one."""
    # An instance of a DomainEvent first, since each publish asks.
    own: EventType | None = getattr(type(class_or_instance), "__event_type__", None)
    if own is not None:
        return own
    cls = class_or_instance if isinstance(class_or_instance, type) else type(class_or_instance)
    return declared_classes.get(cls) or getattr(cls, "__event_type__", None)


def is_event_class(value: object) -> TypeGuard[type]:
    """True for a DomainEvent base class too, which has no name and so no EventType."""
    return isinstance(value, type) and (hasattr(value, "__event_type__") or value in declared_classes)


def is_event_instance(value: object) -> bool:
    return hasattr(type(value), "__event_type__") or type(value) in declared_classes


def _read_version(version: object) -> int:
    number = read_count(version, "version")
    if number > 32_767:
        raise must_be("version", "at most 32767", version)
    return number


def _read_own_retention(retention: object) -> float | None:
    if retention is MISSING:
        return None
    return math.inf if retention is None else read_retention(retention, "retention")


def _read_schema(schema: object) -> "JsonSchema | None":
    if schema is None:
        return None
    # jsonschema is slow to import, so only projects that use it pay for it at start-up.
    from django_domain_events.declarations.events.json_schema.schema import JsonSchema

    return JsonSchema(schema)
