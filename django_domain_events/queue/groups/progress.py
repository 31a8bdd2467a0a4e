"""Counts a group's deliveries by status, from their rows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from uuid import UUID

from django.db.models import BigIntegerField, Case, Count, Max, Q, TextField, Value, When

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import DeliveryQuerySet, Status
from django_domain_events.models.event import EventQuerySet
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue.duplicates import REPLACED_BY, replacement_named_in

# One statement reads the members within this many event ids.
_PAGE_IDS = 5000
_REPLACED = Q(status=Status.DISCARDED, last_error__startswith=REPLACED_BY)


class Tally(NamedTuple):
    """Some of a group's deliveries. One that deduplication has replaced has its replacement's status."""

    subscriber: str
    status: str
    deliveries: int
    #: The id of the newest. With deduplication, it may be that of a replacement outside the group.
    newest: int


class _Replaced(NamedTuple):
    """Deliveries whose status is that of the same subscriber's and target's delivery of another event."""

    tally: Tally
    target_key: int
    by: UUID | None
    #: Replacements get ever newer. Requiring that ends a circle of reasons that a person has typed.
    after_event_id: int = 0


def members_of(db: Backend, group: OpenGroup) -> EventQuerySet:
    return db.events.filter(id__range=(group.first_event_id, group.last_event_id), then_uuid=group.uuid)


def read_pages(db: Backend, group: OpenGroup) -> Iterator[tuple[int, list[Tally]]]:
    """Each page's highest event id, and its deliveries. It goes backwards from `resume_at`, once round."""
    tops = list(range(group.last_event_id, group.first_event_id - 1, -_PAGE_IDS))
    start = tops.index(group.resume_at) if group.resume_at in tops else 0
    for top in tops[start:] + tops[:start]:
        ids = (max(top - _PAGE_IDS + 1, group.first_event_id), top)
        # Leaving out the others keeps to two range scans. For a join with the members, PostgreSQL would read
        # the whole table of deliveries for each page.
        others = db.events.filter(id__range=ids).exclude(then_uuid=group.uuid).values("id")
        with db.read_committed():
            tallies = _count(db, db.deliveries.filter(event__id__range=ids).exclude(event_id__in=others))
        yield top, tallies


def late_holder(db: Backend, group: OpenGroup) -> int | None:
    """A delivery that was retried or added after its page was read. One statement looks at all pages."""
    if group.last_event_id - group.first_event_id < _PAGE_IDS:
        return None
    holding = db.deliveries.filter(
        event__id__range=(group.first_event_id, group.last_event_id),
        status__in=[status for status in Status if group.is_held_by(status)],
        event__then_uuid=group.uuid,
    )
    with db.read_committed():
        return max(holding.values_list("id", flat=True), default=None)


def read_all(db: Backend, group: OpenGroup) -> list[Tally]:
    """One tally for each subscriber and status."""
    merged: dict[tuple[str, str], Tally] = {}
    for _, tallies in read_pages(db, group):
        for subscriber, status, count, newest in tallies:
            if earlier := merged.get((subscriber, status)):
                count, newest = count + earlier.deliveries, max(newest, earlier.newest)
            merged[subscriber, status] = Tally(subscriber, status, count, newest)
    return sorted(merged.values())


def by_status(tallies: Sequence[Tally]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for tally in tallies:
        counts[tally.status] += tally.deliveries
    return counts


def _count(db: Backend, rows: DeliveryQuerySet) -> list[Tally]:
    counted = rows.values_list("subscriber", "status").annotate(Count("id"), Max("id"))
    tallies = [Tally._make(row) for row in counted]
    if not any(tally.status == Status.DISCARDED for tally in tallies):
        return tallies
    # Read anew in one statement, or a delivery that is replaced between two would be counted twice.
    tallies, replaced = [], []
    apart = rows.annotate(
        reason=Case(When(_REPLACED, then="last_error"), default=Value(""), output_field=TextField()),
        of_target=Case(When(_REPLACED, then="target_key"), default=0, output_field=BigIntegerField()),
    )
    for reason, target_key, *row in apart.values_list("reason", "of_target", "subscriber", "status").annotate(
        Count("id"), Max("id")
    ):
        if reason:
            replaced.append(_Replaced(Tally._make(row), target_key, replacement_named_in(reason)))
        else:
            tallies.append(Tally._make(row))
    for chunk in chunks(replaced, 400):
        tallies += _follow_replacements(db, chunk)
    return tallies


def _follow_replacements(db: Backend, replaced: Sequence[_Replaced]) -> Iterator[Tally]:
    """A replacement may have been replaced in turn. One that is purged leaves its duplicates discarded."""
    names_of = get_registry().names_of
    while replaced:
        rows = db.deliveries.filter(
            event__uuid__in={one.by for one in replaced if one.by},
            target_key__in={one.target_key for one in replaced},
        ).values_list("event__uuid", "subscriber", "target_key", "id", "event_id", "status", "last_error")
        found = {(row[0], names_of(row[1])[0], row[2]): row[3:] for row in rows}
        again = []
        for tally, target_key, by, after_event_id in replaced:
            row = found.get((by, names_of(tally.subscriber)[0], target_key)) if by else None
            if row is None or row[1] <= after_event_id:
                yield tally
                continue
            id, event_id, status, reason = row
            if status == Status.DISCARDED and (newer := replacement_named_in(reason)):
                again.append(_Replaced(tally, target_key, newer, event_id))
            else:
                yield tally._replace(status=status, newest=id)
        replaced = again
