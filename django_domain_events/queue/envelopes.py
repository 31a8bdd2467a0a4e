"""What `when` and key functions get from an event's row, so that it is the same whenever they run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from uuid import UUID

import msgspec
from django.db.models import TextField
from django.db.models.functions import Cast

from django_domain_events import activation
from django_domain_events.backends.rows import ClaimedDelivery, NewEvent
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.envelope import Envelope
from django_domain_events.tenancy import event_tenant


class StoredEvent(NamedTuple):
    """The columns that an envelope is made of."""

    name: str
    uuid: UUID
    subject: str | None
    tenant: str | None
    correlation_id: UUID
    #: As JSON, which is decoded only for a function that requires the envelope.
    metadata: str


#: What `values_list` takes to read a StoredEvent.
STORED_COLUMNS = (*StoredEvent._fields[:-1], Cast("metadata", TextField()))

EventRow = NewEvent | ClaimedDelivery | StoredEvent


def envelope_of(event: EventRow, target: str = "") -> Envelope:
    declared = get_registry().event_type(event.name)
    return Envelope(
        name=declared.name if declared else event.name,
        event_uuid=event.uuid,
        subject=event.subject,
        tenant=event.tenant,
        target=target,
        metadata=msgspec.json.decode(event.metadata),
        correlation_id=event.correlation_id,
    )


@contextmanager
def as_published(event: EventRow) -> Iterator[None]:
    """Put a stored event's tenant and context in place of the caller's, as a handler would have them."""
    metadata = msgspec.json.decode(event.metadata) if activation.is_configured() else {}
    with event_tenant(event.tenant), activation.activated(event.tenant, metadata):
        yield
