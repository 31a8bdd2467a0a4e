"""The three decorators."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.dispatch import Signal

from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.registry import current_registry
from django_domain_events.declarations.subscribers.handlers import label_of
from django_domain_events.sources import checks  # noqa: F401
from django_domain_events.sources.base import Function, Source
from django_domain_events.sources.deletes import DeleteSource
from django_domain_events.sources.saves import SaveSource
from django_domain_events.sources.signals import SignalSource
from django_domain_events.sources.watching import ANY_VALUE

_Function = TypeVar("_Function", bound=Function)


def publish_on_save(
    model: type[Model] | str,
    *,
    changed: str | Sequence[str] | None = None,
    to: Any = ANY_VALUE,
    created: bool | None = None,
) -> Callable[[_Function], _Function]:
    """Publish what `function(instance)` or `function(instance, before)` returns, together with each save.

    With `changed`, only when the stored value of one of those fields changes, and with `to` only when it
    becomes that value. `before` maps those fields to their former values, and is None for a new row.
    `created=True` takes only new rows, and False only existing ones. Raises ImproperlyConfigured.
    """
    _refuse_bare_use("publish_on_save", model, "Order")
    return _decorator(partial(SaveSource, model=model, changed=changed, to=to, created=created))


def publish_on_delete(model: type[Model] | str) -> Callable[[_Function], _Function]:
    """Publish what `function(instance)` returns, together with each row's deletion.

    The function runs while the row still exists. Raises ImproperlyConfigured.
    """
    _refuse_bare_use("publish_on_delete", model, "Order")
    return _decorator(partial(DeleteSource, model=model))


def publish_on_signal(signal: Signal, *, sender: object = None) -> Callable[[_Function], _Function]:
    """Publish what the function returns, in the transaction of whoever sends the signal.

    The function gets those of the signal's arguments that it names. Raises ImproperlyConfigured.
    """
    _refuse_bare_use("publish_on_signal", signal, "user_logged_in")
    return _decorator(partial(SignalSource, signal=signal, sender=sender))


def _refuse_bare_use(decorator: str, argument: object, example: str) -> None:
    # The decorated function would be replaced by a decorator, and no later check would run.
    if callable(argument) and not isinstance(argument, type):
        raise ImproperlyConfigured(f"@{decorator} needs an argument, as in @{decorator}({example}).")


def _decorator(make_source: Callable[[Function], Source]) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        registry = current_registry()

        def declare() -> None:
            with declaring(f"Source {label_of(function)}"):
                source = make_source(function)
            registry.add_source(source)

        if apps.models_ready:
            declare()
        else:
            # A models module is importing its app's events, so the source's model may not exist yet.
            registry.postponed.append(declare)
        return function

    return decorate
