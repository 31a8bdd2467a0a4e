"""What a handler can know about its delivery. Importing this needs no loaded apps."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any
from uuid import UUID, uuid5

import msgspec

from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.durations import Duration, to_seconds
from django_domain_events.handling.timer import Timer
from django_domain_events.timezones import as_configured

if TYPE_CHECKING:
    from django_domain_events.backends.rows import ClaimedDelivery


class DeliveryContext:
    """A handler's optional second argument. The app creates it."""

    def __init__(
        self, subscriber: str, delivery: "ClaimedDelivery", timer: Timer, now: Callable[[], datetime]
    ) -> None:
        self._subscriber, self._delivery, self._timer, self._now = subscriber, delivery, timer, now

    def __repr__(self) -> str:
        return f"<DeliveryContext {self.subscriber} {self.name} {self.event_uuid} attempt {self.attempt}>"

    @property
    def event_uuid(self) -> UUID:
        return self._delivery.uuid

    @property
    def name(self) -> str:
        """The event's name today, even if it was stored under a former one."""
        declared = get_registry().event_type(self._delivery.name)
        return declared.name if declared else self._delivery.name

    @cached_property
    def data(self) -> Any:
        """The event's JSON data, upgraded to today's version."""
        stored = msgspec.json.decode(self._delivery.data)
        declared = get_registry().event_type(self._delivery.name)
        if declared is None or self._delivery.version >= declared.version:
            return stored
        return declared.upgraded(stored, self._delivery.version)

    @property
    def version(self) -> int:
        """The event's version today, to which `data` is upgraded."""
        declared = get_registry().event_type(self._delivery.name)
        return declared.version if declared else self._delivery.version

    @property
    def subject(self) -> str | None:
        return self._delivery.subject

    @property
    def tenant(self) -> str | None:
        return self._delivery.tenant

    @property
    def target(self) -> str:
        """The recipient that this delivery is for. Empty for a subscriber without `targets`."""
        return self._delivery.target

    @property
    def partition(self) -> str | None:
        """The text of the delivery's partition: the value of `by`, or else the target, or else the tenant."""
        return self._delivery.partition_text

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return msgspec.json.decode(self._delivery.metadata, type=dict[str, Any])

    @property
    def correlation_id(self) -> UUID:
        """Shared by an event and by all that handlers publish because of it."""
        return self._delivery.correlation_id

    @property
    def published_at(self) -> datetime:
        return as_configured(self._delivery.published_at.astimezone(UTC))

    @property
    def delay(self) -> timedelta:
        """From publishing until the delivery was first due."""
        # A rebuild may date a delivery slightly before its event.
        return max(self._delivery.first_due_at - self._delivery.published_at, timedelta(0))

    @property
    def age(self) -> timedelta:
        """Since publishing."""
        return self._now() - self._delivery.published_at

    @property
    def scheduled_for(self) -> datetime | None:
        """The tick, if a schedule published the event."""
        tick = self._delivery.scheduled_for
        return tick and as_configured(tick.astimezone(UTC))

    @property
    def group_counts(self) -> dict[str, int] | None:
        """For a `then` event: the number of its group's deliveries with each final status."""
        stored = self._delivery.group_counts
        return msgspec.json.decode(stored, type=dict[str, int]) if stored else None

    @property
    def subscriber(self) -> str:
        return self._subscriber

    @property
    def attempt(self) -> int:
        """Counts from 1."""
        return self._delivery.attempt_number

    @property
    def replayed(self) -> bool:
        """True for a replay, a rebuild or backfilled history, for which a handler may skip its mail."""
        return bool(self._delivery.replayed)

    @property
    def delivery_key(self) -> str:
        """The same on every attempt of one step: an idempotency key for outside APIs."""
        step = f":{self._delivery.steps}" if self._delivery.steps else ""
        return str(uuid5(self._delivery.uuid, f"{self._delivery.id}:{self._delivery.generation}{step}"))

    @cached_property
    def checkpoint(self) -> Any:
        """What the previous step gave to `Continue`. None in the first."""
        stored = self._delivery.checkpoint
        return None if stored is None else msgspec.json.decode(stored)

    @property
    def time_left(self) -> timedelta:
        return timedelta(seconds=max(0.0, self._timer.limit - self._timer.elapsed()))

    def set_timeout(self, duration: Duration) -> None:
        """Set the total time for this attempt. Raises InvalidDuration beyond MAX_TIMEOUT."""
        limit = get_settings().max_timeout
        self._timer.set_limit(to_seconds(duration, "The timeout (see MAX_TIMEOUT)", limit=limit))
