"""Reads the latest events about one thing, in a fixed number of queries."""

from collections import defaultdict
from dataclasses import dataclass
from uuid import UUID

from django_domain_events.backends import database
from django_domain_events.backends.sorting import NEWEST_FIRST_BY_SORTING
from django_domain_events.models import Delivery, Event
from django_domain_events.operations.differences import Values, differences
from django_domain_events.operations.event_outcomes import Outcomes, TargetCount, read_outcomes
from django_domain_events.operations.reach import reachable_events

_MOST_EVENTS = 25


@dataclass
class Entry:
    event: Event
    deliveries: list[Delivery]
    target_counts: list[TargetCount]
    #: The event that was being handled when this one was published, unless it is purged or another tenant's.
    cause: Event | None
    #: What tells the event from the timeline's others of its name.
    values: Values
    #: Those values are not enough: another event of its name has the same.
    looks_like_another: bool


@dataclass(frozen=True)
class Timeline:
    #: From the oldest to the newest.
    entries: list[Entry]
    has_earlier: bool

    def deliveries(self) -> list[Delivery]:
        """Those of the newest event first."""
        return [delivery for entry in reversed(self.entries) for delivery in entry.deliveries]


def read_timeline(subjects: list[str], tenant: str | None, *, with_deliveries: bool) -> Timeline:
    """The events of this tenant, or those that have none. Empty while another tenant is current."""
    db = database()
    own = reachable_events(db).filter(tenant=tenant)
    # Sort only the ids. With payloads in the rows, MySQL may run out of memory for the sort.
    newest = own.filter(subject__in=subjects).order_by(NEWEST_FIRST_BY_SORTING)
    ids = list(newest.values_list("pk", flat=True)[: _MOST_EVENTS + 1])
    rows = db.events.filter(pk__in=ids[:_MOST_EVENTS]).order_by()
    events = sorted(rows, key=lambda event: event.pk)
    outcomes = read_outcomes(db, events) if with_deliveries else {}
    cause_ids = {event.causation_id for event in events if event.causation_id}
    causes = own.filter(uuid__in=cause_ids).only("uuid", "name")
    cause_by_uuid: dict[UUID | None, Event] = {cause.uuid: cause for cause in causes}

    by_name = defaultdict(list)
    for event in events:
        by_name[event.name].append(event)
    values: dict[Event, Values] = {}
    for namesakes in by_name.values():
        values.update(zip(namesakes, differences(namesakes), strict=True))
    entries = [
        Entry(
            event,
            *outcomes.get(event.id, Outcomes([], [])),
            cause=cause_by_uuid.get(event.causation_id),
            values=values[event],
            looks_like_another=sum(values[other] == values[event] for other in by_name[event.name]) > 1,
        )
        for event in events
    ]
    return Timeline(entries, has_earlier=len(ids) > _MOST_EVENTS)
