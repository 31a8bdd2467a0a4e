"""Targets: the recipients of one event, which a subscriber's function names at run time."""

from collections.abc import Iterable, Iterator
from typing import Any

from django_domain_events.conf import must_be
from django_domain_events.declarations.events.values import is_model_instance
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.declarations.subscribers.handlers import is_async
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.tenancy import tenant_text, unwrapped

_ROWS_PER_FETCH = 2000


def read_targets(value: object, what: str) -> Any:
    """Raises ValueError."""
    if not callable(value) or not (takes_arguments(value, 1) or takes_arguments(value, 2)):
        raise must_be(what, "a function of one event, or of (event, envelope)", value)
    if is_async(value):
        raise ValueError(f"{what} must be a plain function. It runs in a thread, even for an async handler.")
    return value


def target_texts(returned: Any) -> Iterator[str]:
    """Each target of what a `targets` function has returned. Raises InvalidEvent."""
    from django.db.models import Manager, QuerySet

    if isinstance(returned, QuerySet | Manager):
        returned = returned.iterator(_ROWS_PER_FETCH)
    if returned is None:
        raise InvalidEvent("The targets function returned None. For no targets, return [].")
    if isinstance(returned, str | bytes | bytearray) or not isinstance(returned, Iterable):
        raise InvalidEvent(
            f"The targets function returned one {type(returned).__name__}. Return a list, a QuerySet or "
            "another iterable of targets, even if there is only one."
        )
    return map(target_text, returned)


def target_text(value: Any) -> str:
    """The target as it is stored. Raises InvalidEvent."""
    if type(value) not in (str, int):
        value = unwrapped(value)
        # TENANCY's key() is for tenants only, so an instance is its primary key here.
        if is_model_instance(value) and (value := value.pk) is None:
            raise InvalidEvent("A target is an unsaved model instance, which has no primary key.")
        if isinstance(value, tuple | list | dict):
            raise InvalidEvent(
                f"A target must be one value, not a {type(value).__name__}. "
                "With a QuerySet, use values_list(field, flat=True)."
            )
    if value is None or value == "":
        raise InvalidEvent(f"A target must not be {value!r}. Leave out the recipients that have no value.")
    return str(tenant_text(value, "A target"))
