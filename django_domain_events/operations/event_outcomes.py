"""Reads the deliveries of some events for a page or a command, however many targets those have."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import Count, Q

from django_domain_events.backends.base import Backend
from django_domain_events.models import Delivery, Event

#: An event with more targets than this has them counted, and not listed.
MOST_TARGETS_LISTED = 20
_MOST_READ_UNCOUNTED = 2000


class TargetCount(NamedTuple):
    subscriber: str
    status: str
    targets: int


class Outcomes(NamedTuple):
    #: By subscriber. Each has its `event`.
    deliveries: list[Delivery]
    #: Of the targets that are left out of `deliveries`.
    counts: list[TargetCount]


def read_outcomes(db: Backend, events: Sequence[Event], only: Sequence[str] = ()) -> dict[int, Outcomes]:
    """By the event's id. It takes one query, unless an event has many targets."""
    by_id = {event.id: event for event in events}
    found = {id: Outcomes([], []) for id in by_id}
    own = db.deliveries.filter(event_id__in=by_id)
    listed = own.only("event_id", "subscriber", "target_key", *only) if only else own
    rows = list(listed[: _MOST_READ_UNCOUNTED + 1])
    sizes = Counter(row.event_id for row in rows if row.target_key)
    if len(rows) > _MOST_READ_UNCOUNTED or max(sizes.values(), default=0) > MOST_TARGETS_LISTED:
        groups = own._of_targets().values_list("event_id", "subscriber", "status").annotate(count=Count("*"))
        for id, subscriber, status, count in sorted(groups):
            found[id].counts.append(TargetCount(subscriber, status, count))
        for _, counts in found.values():
            if sum(one.targets for one in counts) <= MOST_TARGETS_LISTED:
                counts.clear()
        rows = list(
            listed.filter(Q(target_key=0) | Q(event_id__in=[id for id in found if not found[id].counts]))
        )
    for row in sorted(rows, key=lambda row: (row.subscriber, row.target_key != 0, row.id)):
        row.event = by_id[row.event_id]
        found[row.event_id].deliveries.append(row)
    return found
