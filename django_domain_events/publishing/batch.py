"""Writes the events of many publications, which may differ in tenant and tick, with a few statements."""

from collections import defaultdict
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import NewEvent
from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.models import Event
from django_domain_events.publishing.commit import Committed, on_commit
from django_domain_events.publishing.publication import Publication, insert_chunks
from django_domain_events.queue import transitions
from django_domain_events.queue.unrouted import Unrouted


class PlannedEvent(NamedTuple):
    publication: Publication
    outgoing: OutgoingEvent
    new: NewEvent


def store_batch(db: Backend, batch: list[PlannedEvent]) -> list[Event]:
    """Call it in a transaction. The publications have no cause, `after` or `then`."""
    by_name: defaultdict[str, list[PlannedEvent]] = defaultdict(list)
    for planned in batch:
        by_name[planned.new.name].append(planned)
    events: list[Event] = []
    unrouted: list[Unrouted] = []
    for group in by_name.values():
        chunks = insert_chunks([planned.new for planned in group])
        rows = [row for chunk in chunks for row in transitions.insert_events(db, chunk)]
        for (publication, outgoing, new), row in zip(group, rows, strict=True):
            events.append(publication.finish_in_batch(outgoing, new, row, unrouted))
    if events:
        on_commit(Committed(db, events, any(planned.new.deliveries for planned in batch), unrouted))
    return events
