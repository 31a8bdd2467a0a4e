"""Webhooks, out and in. Importing this package needs neither its app nor the extra `webhooks`."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

from django.apps import apps as installed_apps
from django.core.exceptions import ImproperlyConfigured

__all__ = ["expose"]

_Event = TypeVar("_Event")


@overload
def expose(
    event: type[_Event], *, name: str | None = None, payload: Callable[[_Event], object] | None = None
) -> None: ...
@overload
def expose(
    event: str, *, name: str | None = None, payload: Callable[[Any], object] | None = None
) -> None: ...
def expose(event: Any, *, name: str | None = None, payload: Callable[[Any], object] | None = None) -> None:
    """Offer an event to webhook endpoints. Call it in a `subscribers` module. Raises ImproperlyConfigured.

    `name` is the one that customers see, and `payload` a pure function from the event to what they get.
    These default to the event's own name and data.
    """
    if not installed_apps.is_installed(__name__):
        raise ImproperlyConfigured(f'expose() needs "{__name__}" in INSTALLED_APPS.')
    from django_domain_events.contrib.webhooks.outbound.subscriber import add_exposure

    add_exposure(event, name, payload)
