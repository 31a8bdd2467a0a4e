"""Reads registered types and secrets."""

from contextlib import suppress
from typing import Any, get_args, get_type_hints

from msgspec import inspect as type_info

from django_domain_events.declarations.events.class_kinds import is_secret
from django_domain_events.declarations.events.codec import is_plain
from django_domain_events.declarations.events.extended.annotations import class_of
from django_domain_events.declarations.events.extended.reader import Decoder, Reader, Translate
from django_domain_events.declarations.events.registered_types import registered_types
from django_domain_events.declarations.events.values import BadValue
from django_domain_events.sensitive_names import SECRET_KEY


class RegisteredReader(Reader):
    def __init__(self, cls: type) -> None:
        self._class = cls

    def read(self, data: Any) -> Any:
        name = self._class.__name__
        try:
            value = registered_types[self._class].decode(data)
        except Exception as error:
            # Libraries refuse a value with errors of their own, whose text tends to quote it.
            raise BadValue(
                f"is not a valid {name}: its decode function raised {type(error).__name__}."
            ) from None
        if not isinstance(value, self._class):
            raise BadValue(f"is not a valid {name}: its decode function returned {type(value).__name__}.")
        return value

    def describe(self) -> type_info.Type:
        with suppress(NameError, TypeError):
            encoded = get_type_hints(registered_types[self._class].encode).get("return", Any)
            if is_plain(encoded):
                return type_info.type_info(encoded)
        return type_info.AnyType()


class SecretReader(Reader):
    """A secret is stored under SECRET_KEY, which is hidden wherever data is shown."""

    def __init__(self, annotation: Any) -> None:
        self._annotation = annotation
        self._class = class_of(annotation)

    def prepare(self, translate: Translate) -> None:
        bases = (base for cls in self._class.__mro__ for base in vars(cls).get("__orig_bases__", ()))
        content = next((get_args(one)[0] for one in (self._annotation, *bases) if get_args(one)), Any)
        self._content = Decoder(translate(content, ""))

    def read(self, data: Any) -> Any:
        # A publisher's data, and what an upgrade returns, may have the bare value.
        return self._class(self._content.from_data(data[SECRET_KEY] if is_secret(data) else data))

    def describe(self) -> type_info.Type:
        content = type_info.Field(SECRET_KEY, SECRET_KEY, type_info.type_info(self._content.annotation))
        return type_info.TypedDictType(self._class, (content,))
