"""Makes an event's Envelope from its row, so that it is the same at publish and whenever it is made again."""

from typing import NamedTuple
from uuid import UUID

import msgspec
from django.db.models import TextField
from django.db.models.functions import Cast

from django_domain_events.backends.rows import ClaimedDelivery, NewEvent
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.envelope import Envelope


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


def envelope_of(event: EventRow) -> Envelope:
    declared = get_registry().event_type(event.name)
    return Envelope(
        name=declared.name if declared else event.name,
        event_uuid=event.uuid,
        subject=event.subject,
        tenant=event.tenant,
        metadata=msgspec.json.decode(event.metadata),
        correlation_id=event.correlation_id,
    )
