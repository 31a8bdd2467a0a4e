"""How handling publishes an event. Publishing runs handlers in eager mode, so handling cannot import it."""

from collections.abc import Callable

from django_domain_events.models import Event

#: Takes an event as one value, and its tenant. The app's `ready` sets it to `publishing.api.publish_value`.
publish_value: Callable[[object, str | None], Event]
