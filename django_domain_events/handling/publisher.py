"""Lets `on_failure` publish an event. `publishing/` imports this folder, so it cannot be imported here."""

from collections.abc import Callable

from django_domain_events.models import Event

#: Takes an event as one value, and its tenant. The app's `ready` sets it to `publishing.api.publish_value`.
publish_value: Callable[[object, str | None], Event]
