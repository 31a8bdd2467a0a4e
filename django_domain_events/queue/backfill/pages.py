"""Offers a subscriber the events in one short stretch of ids. Doing that twice changes nothing."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.db.models import Count, Q

from django_domain_events import clocks
from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import compile_patterns
from django_domain_events.models.backfill import Backfill
from django_domain_events.queue.backfill.exclusions import exclude, never_offered
from django_domain_events.queue.cancellations import called_off
from django_domain_events.queue.plan import Routing, end_of_delay
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.queue.stored_events import Addition, add_deliveries, route_stored
from django_domain_events.queue.unrouted import Unrouted
from django_domain_events.timezones import as_utc

#: The most deliveries that one page adds.
PAGE_SIZE = 500
_MOST_READ = 5000
# A page ends early when the subscriber's `when` and key functions have taken this long.
_ROUTING_SECONDS = 0.25


class Page(NamedTuple):
    #: Each visible event up to this id has been offered.
    reached_id: int
    #: Each id of the stretch had an event, so none can commit late.
    is_gapless: bool
    added: int
    unrouted: list[Unrouted]


class _Missed(NamedTuple):
    tenant: str | None
    available_at: datetime
    is_history: bool


def offer_page(db: Backend, policy: DeliveryPolicy, rows: Sequence[Backfill], after: int, until: int) -> Page:
    """Go from the id `after` towards `until`, as far as one short transaction allows."""
    ahead = db.events.filter(id__gt=after, id__lte=until).order_by("id").values_list("id", flat=True)
    until = next(iter(ahead[_MOST_READ - 1 : _MOST_READ]), until)
    stretch = Q(id__gt=after, id__lte=until)
    # This is read first. An event that commits later must not count as seen.
    counts = dict(db.events.filter(stretch).values_list("name").annotate(count=Count("*")))
    is_gapless = sum(counts.values()) == until - after
    missed = _find_missed(db, policy, rows, stretch, list(counts))
    if len(missed) == PAGE_SIZE:
        until = max(missed)

    routings, deadline = {}, clocks.monotonic() + _ROUTING_SECONDS
    tenants = {id: event.tenant for id, event in missed.items()}
    for id, routing in route_stored(db, policy, tenants, survives_queries=True):
        routings[id] = routing
        if clocks.monotonic() > deadline:
            until = id
            break
    added, unrouted, busy = _store(db, policy, missed, routings) if routings else (0, [], [])
    reached_id = min(busy) - 1 if busy else until
    return Page(reached_id, is_gapless, added, unrouted)


def _find_missed(
    db: Backend, policy: DeliveryPolicy, rows: Sequence[Backfill], stretch: Q, names: list[str]
) -> dict[int, _Missed]:
    taken = [name for name in names if get_registry().route(policy.subscriber, name)]
    wanted, row_by_name = Q(), dict[str, Backfill]()
    # Where several patterns match a name, the one that started first says what is history.
    for row in sorted(rows, key=lambda row: row.started_at):
        if matching := list(filter(compile_patterns([row.pattern]).match, taken)):
            wanted |= Q(name__in=matching) & _in_time(row)
            row_by_name = dict.fromkeys(matching, row) | row_by_name
    if not wanted:
        return {}
    events = never_offered(db, policy.subscriber).filter(stretch, wanted).order_by("id")
    found = events.values_list("id", "name", "published_at", "available_at", "tenant")[:PAGE_SIZE]
    return {
        id: _Missed(tenant, as_utc(available_at), _is_history(row_by_name[name], id, published_at))
        for id, name, published_at, available_at, tenant in found
    }


def _in_time(row: Backfill) -> Q:
    """Under a test's frozen clock all times are equal, so here and in `_is_history` the id decides a tie."""
    if row.since is None:
        return Q()
    return Q(published_at__gt=row.since) | Q(published_at=row.since, id__gt=row.history_last_id)


def _is_history(row: Backfill, id: int, published_at: datetime) -> bool:
    return (as_utc(published_at), id) <= (as_utc(row.started_at), row.history_last_id)


@reruns_after_deadlock
def _store(
    db: Backend, policy: DeliveryPolicy, missed: dict[int, _Missed], routings: dict[int, Routing]
) -> tuple[int, list[Unrouted], list[int]]:
    """Returns how many deliveries it has added, the failed ones, and the events that others have locked."""
    with db.writing():
        # These locks keep an erase, a replay and other managers out until this commits.
        events = db.events.filter(id__in=routings).select_for_update(skip_locked=True)
        locked = set(events.values_list("id", flat=True))
        still_missed = never_offered(db, policy.subscriber).filter(id__in=routings)
        ids = sorted(still_missed.values_list("id", flat=True))
        busy = [id for id in ids if id not in locked]
        # Deliveries with equal due times go by id, so none is added ahead of a locked event's.
        ids = [id for id in ids if not busy or id < busy[0]]
        unwanted = called_off(db, ids) | {id for id in ids if not routings[id].wanted}
        now = db.now()
        # A cancel under PostgreSQL's REPEATABLE READ cannot see a delivery that is newer than its snapshot.
        # Marking the events that are not due yet makes it fail with a serialization error instead.
        exclude(db, policy.subscriber, unwanted | {id for id in ids if missed[id].available_at > now})
        additions = [
            Addition(id, routings[id], _due_at(policy, missed[id], now), missed[id].is_history)
            for id in ids
            if id not in unwanted
        ]
        return len(additions), add_deliveries(db, policy, additions, now), busy


def _due_at(policy: DeliveryPolicy, event: _Missed, now: datetime) -> datetime:
    as_if_published = end_of_delay(policy, event.available_at)
    # A key's order goes by due time. Without keys, what is added now waits behind the live events.
    return as_if_published if policy.keeps_order else max(as_if_published, now)
