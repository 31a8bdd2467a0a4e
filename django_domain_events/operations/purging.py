"""Deletes finished events whose retention is over."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from django.db.models import Exists, Min, OuterRef, Q, QuerySet, Subquery

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.backends.rows import DELIVERIES, EVENTS
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.backfill import awaits_backfill
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.delivery import DONE, Delivery, FailedAttempt
from django_domain_events.models.event import KEEP_FOR_EVER, Event
from django_domain_events.models.group import OpenGroup
from django_domain_events.operations.action_records import purge_records
from django_domain_events.operations.tidying import tidy_partitions
from django_domain_events.signals import events_removed

_BATCH_SIZE, _MOST_DELIVERIES = 500, 5000
_IDEMPOTENCY_WINDOW = timedelta(days=1)


def purge(*, using: str | None = None) -> int:
    """Delete the events whose deliveries all succeeded or were discarded, one retention after the last did.

    It also tidies the partitions' tables. Managers do both by themselves. Returns the number of events.
    """
    db = database(using)
    purged = sum(purge_in_batches(db))
    list(tidy_partitions(db))
    return purged


def purge_in_batches(db: Backend) -> Iterator[int]:
    """One pass over the events that are old enough. Each step is one short transaction."""
    _start_backfills(db)
    has_deleted = False
    for old, cutoff in _old_enough(db):
        for deleted in _purge(db, old.order_by("published_at", "id"), cutoff):
            has_deleted = has_deleted or deleted > 0
            yield deleted
    # An action's record stays as long as its rows do, so an idle manager need not look at the records.
    if has_deleted:
        yield from (0 for _ in purge_records(db))


def count_purgeable(db: Backend) -> int:
    own = db.deliveries.filter(event_id=OuterRef("id"))
    return sum(
        old.exclude(Exists(_still_needed(own, cutoff))).exclude(awaits_backfill()).count()
        for old, cutoff in _old_enough(db)
    )


def _start_backfills(db: Backend) -> None:
    """A backfill keeps its events from the moment that it is on record, which must come before the purge."""
    for subscriber in get_registry().subscribers:
        if subscriber.backfill is not None:
            from django_domain_events.queue.backfill.starting import start_backfills

            start_backfills(db, subscriber)


def _old_enough(db: Backend) -> Iterator[tuple[QuerySet[Event], datetime]]:
    """For each retention, the events published before its cutoff, and that cutoff."""
    now = db.now()
    events = db.events.filter(Q(idempotency_hash=None) | Q(published_at__lte=now - _IDEMPOTENCY_WINDOW))
    # A rebuild needs the events that it has not reached yet.
    events = events.exclude(Exists(SubscriberState.objects.filter(rebuild_until__gt=now)))
    # A group is counted from its members' rows.
    events = events.filter(Q(then_uuid=None) | ~Exists(OpenGroup.objects.filter(uuid=OuterRef("then_uuid"))))
    for stored, seconds in _retentions(db):
        if seconds <= now.timestamp():
            cutoff = now - timedelta(seconds=seconds)
            yield events.filter(retention=stored, published_at__lte=cutoff), cutoff


def _retentions(db: Backend) -> Iterator[tuple[int | None, float]]:
    """Each retention in use, as (the value of Event.retention, seconds)."""
    if (default := get_settings().retention) is not None:
        yield None, default
    own = KEEP_FOR_EVER
    while (own := db.events.filter(retention__gt=own).aggregate(least=Min("retention"))["least"]) is not None:
        yield own, own


def _still_needed(deliveries: QuerySet[Delivery], cutoff: datetime) -> QuerySet[Delivery]:
    return deliveries.exclude(status__in=DONE, finished_at__lte=cutoff)


def _purge(db: Backend, old: QuerySet[Event], cutoff: datetime) -> Iterator[int]:
    remaining, anchor = old, None
    while True:
        # As a filter, the backfills' condition would make one statement read all the events that they keep.
        is_awaited = dict(remaining.values_list("id", awaits_backfill())[:_BATCH_SIZE])
        if not (ids := list(is_awaited)):
            if anchor is None or anchor.exists():
                return
            # `remaining` starts behind the anchor event, and another purge has deleted that event. So the
            # empty result proves nothing: start again.
            remaining, anchor = old, None
            continue
        expired = _expired(db, [id for id in ids if not is_awaited[id]], cutoff)
        deleted: list[int] | None = []
        while expired and (deleted := _delete(db, expired, cutoff)) is None:
            yield 0
        assert deleted is not None
        yield len(deleted)
        if len(ids) < _BATCH_SIZE:
            return
        if kept := set(ids).difference(deleted):
            # Events that are still needed would fill every later batch. So continue behind the last of them,
            # the anchor.
            last = next(id for id in reversed(ids) if id in kept)
            anchor = db.events.filter(id=last)
            at = Subquery(anchor.values("published_at"))
            remaining = old.filter(Q(published_at__gt=at) | Q(id__gt=last), published_at__gte=at)


def _expired(db: Backend, event_ids: Sequence[int], cutoff: datetime) -> list[int]:
    needed = _still_needed(db.deliveries.filter(event_id__in=event_ids), cutoff)
    kept = set(needed.values_list("event_id", flat=True).distinct())
    return [id for id in event_ids if id not in kept]


@reruns_after_deadlock
def _delete(db: Backend, event_ids: Sequence[int], cutoff: datetime) -> list[int] | None:
    """Returns the deleted events, or None if they have so many targets that only some of those are gone."""
    with db.writing():
        # Retry and replay take the same locks, so what is checked now stays true.
        locked = db.events.filter(id__in=event_ids).select_for_update(skip_locked=True)
        event_ids = _expired(db, list(locked.values_list("id", flat=True)), cutoff)
        deliveries = db.deliveries.filter(event_id__in=event_ids)
        ids = list(deliveries.values_list("id", flat=True)[:_MOST_DELIVERIES])
        if len(ids) == _MOST_DELIVERIES:
            if of_targets := list(deliveries._of_targets().values_list("id", flat=True)[:_MOST_DELIVERIES]):
                for chunk in chunks(of_targets):
                    delete_deliveries(db, chunk, Q(delivery_id__in=chunk))
                return None
            ids = list(deliveries.values_list("id", flat=True))
        delete_deliveries(db, ids, Q(delivery__event_id__in=event_ids))
        if event_ids and events_removed.receivers:
            uuids = list(db.events.filter(id__in=event_ids).values_list("uuid", flat=True))
            events_removed.send(Event, event_uuids=uuids, using=db.alias)
        db.delete_rows(EVENTS, event_ids)
    return event_ids


def delete_deliveries(db: Backend, ids: Sequence[int], their_attempts: Q) -> None:
    attempts = FailedAttempt.objects.using(db.alias).filter(their_attempts)
    db.delete_rows(FailedAttempt._meta.db_table, list(attempts.values_list("id", flat=True)))
    db.delete_rows(DELIVERIES, ids)
