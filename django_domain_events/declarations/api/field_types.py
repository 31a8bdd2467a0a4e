"""The `register_type` function."""

from collections.abc import Callable
from typing import Any, TypeVar

from django_domain_events.conf import must_be
from django_domain_events.declarations.events.class_kinds import is_record, is_secret_class
from django_domain_events.declarations.events.codec import is_model_class, is_plain, why_not_stored
from django_domain_events.declarations.events.registered_types import RegisteredType, registered_types
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.registry import current_registry
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.declarations.subscribers.handlers import is_async

_Value = TypeVar("_Value")


def register_type(
    cls: type[_Value], *, encode: Callable[[_Value], object], decode: Callable[[Any], _Value]
) -> None:
    """Admit `cls` as the type of events' fields. Call it before the classes that use it are declared.

    `encode` turns a value into JSON data, and `decode` turns that data into an equal value.
    Raises ImproperlyConfigured.
    """
    with declaring(f"register_type({getattr(cls, '__name__', '')})"):
        if not isinstance(cls, type):
            raise must_be("the type", "a class", cls)
        if is_model_class(cls):
            raise ValueError(f"no field may be one that {why_not_stored(cls)}")
        if is_record(cls) or is_secret_class(cls) or is_plain(cls):
            raise ValueError("this type has a stored form already. Use it in a field without registering it.")
        for what, function in {"encode": encode, "decode": decode}.items():
            if not callable(function) or is_async(function) or not takes_arguments(function, 1):
                raise must_be(what, "a plain function of one value", function)
        registration = RegisteredType(encode, decode)
        if registered_types.get(cls, registration) != registration and not current_registry().is_scratch:
            raise ValueError("this type is registered already, with other functions. Register it once.")
        registered_types[cls] = registration
