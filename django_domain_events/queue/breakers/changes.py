"""Tells the log and the signals' receivers that a breaker has opened or closed."""

import logging
from typing import NamedTuple

from django_domain_events.declarations.discovery import get_registry
from django_domain_events.durations import describe
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.models.partitions import SHARED_PARTITION, PartitionState
from django_domain_events.queue.breakers.state import OpenBreaker
from django_domain_events.receivers import send_safely
from django_domain_events.signals import breaker_closed, breaker_opened
from django_domain_events.text import one_line

logger = logging.getLogger("django_domain_events")

_WHY_CLOSED = {
    "probe": "its probe has succeeded",
    "resume": "it was resumed",
    "removed": "the code no longer declares it",
}


class BreakerChange(NamedTuple):
    subscriber: str
    #: None for the subscriber's own breaker.
    partition_key: int | None
    partition_text: str | None
    #: As it is after opening, or was before closing.
    details: OpenBreaker
    #: "probe", "resume" or "removed". None if it has opened.
    closed_by: str | None
    #: That of the partition, if it is a target's.
    tenant: str | None = None

    @classmethod
    def of(
        cls, subscriber: str, state: LimitState, details: OpenBreaker, closed_by: str | None = None
    ) -> "BreakerChange":
        if isinstance(state, PartitionState):
            return cls(subscriber, state.partition_key, state.label, details, closed_by, state.tenant)
        return cls(subscriber, None, None, details, closed_by)

    def log(self) -> None:
        fields = {"subscriber": self.subscriber, "partition": self.partition_text}
        if self.closed_by:
            why = _WHY_CLOSED[self.closed_by]
            logger.warning("The breaker of %s has closed, because %s.", self._owner(), why, extra=fields)
        else:
            message = "The breaker of %s has opened. Its deliveries wait, and one is tried in %s."
            logger.error(message, self._owner(), describe(self.details.cooldown), extra=fields)

    def send(self) -> None:
        """Call this once the change is committed."""
        subscriber = get_registry().subscriber(self.subscriber)
        own = {"reason": self.closed_by} if self.closed_by else {"probe_at": self.details.probe_at}
        send_safely(
            breaker_closed if self.closed_by else breaker_opened,
            subscriber.handler if subscriber else None,
            subscriber=self.subscriber,
            partition=self.partition_text,
            tenant=self.tenant,
            whole_subscriber=self.partition_key is None,
            opened_at=self.details.opened_at,
            **own,
        )

    def _owner(self) -> str:
        if self.partition_key is None:
            return self.subscriber
        if self.partition_text is not None:
            of_tenant = f" of tenant {one_line(repr(self.tenant))}" if self.tenant else ""
            return f"{self.subscriber} for partition {one_line(repr(self.partition_text))}{of_tenant}"
        which = "the shared" if self.partition_key == SHARED_PARTITION else "an unnamed"
        return f"{self.subscriber} for {which} partition"
