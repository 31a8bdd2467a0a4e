"""The first step of a publish: check the event against the project's declarations."""

from typing import Any

from django_domain_events.declarations.close_names import warn_once_if_misspelt
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.event_type import MISSING
from django_domain_events.declarations.outgoing import OutgoingEvent, prepare_in, prepare_value


def prepare(event_or_name: object, data: Any = MISSING) -> OutgoingEvent:
    """Check an event instance, or a name and its data. Raises InvalidEvent."""
    return _warn_if_misspelt(prepare_in(get_registry(), event_or_name, data))


def prepare_given(value: object) -> OutgoingEvent:
    """`prepare`, for an event that is given as one value: an instance, or a pair of name and data."""
    return _warn_if_misspelt(prepare_value(get_registry(), value))


def _warn_if_misspelt(outgoing: OutgoingEvent) -> OutgoingEvent:
    if outgoing.event_type is None:
        warn_once_if_misspelt(get_registry(), outgoing.name)
    return outgoing
