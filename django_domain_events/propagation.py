"""Loads the PROPAGATORS setting, and captures what its classes carry from a publisher."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Protocol

from django_domain_events.class_paths import create_from_path
from django_domain_events.conf import get_settings
from django_domain_events.exceptions import InvalidEvent


class Propagator(Protocol):
    def capture(self) -> Mapping[str, Any]: ...

    def restore(self, metadata: Mapping[str, Any]) -> AbstractContextManager[object]: ...


def capture(event_name: str) -> dict[str, Any]:
    """What all propagators capture now. Raises what they raise, and InvalidEvent for a bad result."""
    captured: dict[str, Any] = {}
    for path in get_settings().propagators:
        values = load_propagator(path).capture()
        if not isinstance(values, Mapping):
            raise InvalidEvent(
                f"{event_name}: {path}.capture() must return a dict, not {type(values).__name__}."
            )
        captured.update(values)
    return captured


@cache
def load_propagator(path: str) -> Propagator:
    """The one instance of this class, which all threads share. Raises ImproperlyConfigured."""
    entry = f"DOMAIN_EVENTS['PROPAGATORS'] has {path!r}, which"
    propagator: Propagator = create_from_path(path, entry, "capture()", "restore(metadata)")
    return propagator
