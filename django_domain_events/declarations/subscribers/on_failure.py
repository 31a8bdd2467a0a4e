"""The `on_failure` option: what becomes of a delivery that would be failed."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from django_domain_events.conf import must_be
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.declarations.subscribers.envelope import Envelope
from django_domain_events.declarations.subscribers.handlers import is_async

FailureFunction: TypeAlias = Callable[[Any, Any], object] | Callable[[Any, Any, Envelope], object]
OnFailureOption: TypeAlias = FailureFunction | Literal["discard"]


def read_on_failure(value: object, what: str) -> Any:
    """Raises ValueError."""
    if isinstance(value, str) and value.strip().lower() == "discard":
        return "discard"
    if isinstance(value, type):
        raise ValueError(
            f"{what} takes a function, not a class. Write: lambda event, error: {value.__name__}(...)."
        )
    if not callable(value) or not (takes_arguments(value, 2) or takes_arguments(value, 3)):
        raise must_be(
            what, '"discard", or a function of (event, error) or of (event, error, envelope)', value
        )
    if is_async(value):
        raise ValueError(f"{what} must be a plain function. It runs in a thread, even for an async handler.")
    return value


def call_on_failure(function: Any, payload: Any, error: BaseException, envelope: Envelope) -> object:
    """The function gets the envelope only if it requires a third argument."""
    return function(payload, error) if takes_arguments(function, 2) else function(payload, error, envelope)
