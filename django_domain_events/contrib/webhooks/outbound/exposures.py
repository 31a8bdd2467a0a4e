"""The events that the project has exposed, and the names and payloads under which they leave."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from django_domain_events.declarations.registry import current_registry
from django_domain_events.extending import declarations_of, event_names, name_matches

#: The one subscriber of all exposed events. Its targets are the ids of endpoints.
SUBSCRIBER = "webhooks.send"


@dataclass(frozen=True)
class Exposure:
    #: The event's own name.
    event: str
    #: The name that customers see.
    name: str
    payload: Callable[[Any], object] | None
    #: Otherwise `payload` gets the JSON data, even if the subscriber has an instance, for an exposed parent.
    is_of_class: bool


def read_exposure(event: type | str, name: str | None, payload: Callable[[Any], object] | None) -> Exposure:
    """Raises ValueError."""
    own_name = event_names(event)[0]
    if earlier := exposure_of(own_name):
        raise ValueError(f"the event is exposed already, as {earlier.name!r}. Expose each event once.")
    if name is not None and not (is_pattern(name) and "*" not in name):
        raise ValueError(f'name must be text such as "order.paid", without "*", not {name!r}.')
    if payload is not None and not _takes_an_event(payload):
        raise ValueError("payload must be a plain function of one event.")
    declared = current_registry().event_type(own_name)
    if payload is None and declared and declared.secret_fields:
        raise ValueError("the event has a field of a secret type. Say what customers get, with payload=.")
    return Exposure(own_name, name or own_name, payload, not isinstance(event, str))


def exposures() -> dict[str, Exposure]:
    """By the event's own name."""
    return declarations_of("webhooks")


def exposure_of(event_name: str) -> Exposure | None:
    known = exposures()
    return next((known[name] for name in event_names(event_name) if name in known), None)


def exposed_names() -> list[str]:
    return sorted({exposure.name for exposure in exposures().values()})


def stored_names(patterns: Iterable[str]) -> list[str]:
    """The names under which the events that match an endpoint's patterns may be stored."""
    matching = [one for one in exposures().values() if name_matches(one.name, patterns)]
    return [name for exposure in matching for name in event_names(exposure.event)]


def is_pattern(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= 255 and value.isprintable() and value == value.strip()


def _takes_an_event(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions, such as `dict`, have no signature.
        return True
    return not inspect.iscoroutinefunction(function)
