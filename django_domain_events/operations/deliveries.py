"""Retries, discards and cancels deliveries."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial

from django.db.models import BooleanField, ExpressionWrapper, Q

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.failures import SUMMARY_LIMIT
from django_domain_events.handling.attempt import current_attempt
from django_domain_events.models import Delivery, Event
from django_domain_events.models.delivery import DONE, DeliveryQuerySet, OnFailure, Status, with_status
from django_domain_events.operations.catching_up import let_successors_catch_up
from django_domain_events.operations.selection import (
    Selection,
    SubscriberOrName,
    batches,
    database_of,
    subscriber_names,
)
from django_domain_events.publishing.commit import finish_groups, wake_on_commit, when_committed
from django_domain_events.queue import transitions
from django_domain_events.queue.states import CANCEL_REASON, interrupted
from django_domain_events.text import printable

RETRYABLE = Q(status__in=(Status.FAILED, Status.RETRYING, Status.DISCARDED))
#: Others may have undone their work by now, so a retry must be forced.
FAILURE_PUBLISHED = Q(status=Status.DISCARDED, on_failure_state=OnFailure.PUBLISHED)
_NOT_DONE_STATUSES = [status for status in Status if status not in DONE]
NOT_DONE = Q(status__in=_NOT_DONE_STATUSES)


def discardable(now: datetime) -> Q:
    """A running delivery is discarded once. It can be discarded again if its worker never ends it."""
    return NOT_DONE & (Q(discard_requested=False) | interrupted(now))


def retry(deliveries: Selection[Delivery], *, force: bool = False) -> int:
    """Make failed, retrying and discarded deliveries due now, with their retry policy afresh.

    Others are skipped, and so are those of erased events. Those whose `on_failure` has published its event
    are skipped unless `force`.
    """
    return sum(retry_in_batches(deliveries, force=force))


def retry_in_batches(deliveries: Selection[Delivery], *, force: bool = False) -> Iterator[int]:
    only = RETRYABLE if force else RETRYABLE & ~FAILURE_PUBLISHED
    for db, ids in batches(Delivery, deliveries, only):
        yield len(retry_batch(db, ids, only))


@reruns_after_deadlock
def retry_batch(db: Backend, ids: Sequence[int], only: Q) -> list[int]:
    """Retry those of these deliveries that match `only`, in one transaction. Returns their ids."""
    rows = db.deliveries.filter(id__in=ids)
    event_ids = set(rows.values_list("event_id", flat=True))
    with db.writing():
        # The events' locks keep a purge or an erase out until this commits.
        events = db.events.filter(id__in=event_ids).select_for_update().order_by("id")
        erased = [id for id, erased_at in events.values_list("id", "erased_at") if erased_at]
        locked = transitions.lock(rows.filter(only).exclude(event_id__in=erased), wait=True)
        let_successors_catch_up(db, locked)
        transitions.reopen(db, locked, db.now())
        wake_on_commit(db)
    return locked


def discard(deliveries: Selection[Delivery], reason: str = "") -> int:
    """End pending, retrying and failed deliveries. A running one may finish, but is never retried."""
    return sum(discard_in_batches(deliveries, reason))


def discard_in_batches(deliveries: Selection[Delivery], reason: str = "") -> Iterator[int]:
    # A filter by subscriber or target alone has no index, and would read all the history.
    for db, ids in batches(Delivery, deliveries, with_status(*_NOT_DONE_STATUSES)):
        yield len(discard_batch(db, ids, reason))


def cancel(events: Selection[Event], subscriber: SubscriberOrName | None = None) -> int:
    """Discard these events' unfinished deliveries, or one subscriber's, in the caller's transaction.

    Raises DomainEventsError for an unknown subscriber.
    """
    changed = 0
    names = None if subscriber is None else subscriber_names(database_of(events), subscriber)
    for db, event_ids in batches(Event, events):
        backfilling = _cancel_backfills(db, event_ids, names)
        rows = db.deliveries.filter(NOT_DONE, event_id__in=event_ids)
        if names:
            rows = rows.filter(subscriber__in=names)
        # On MySQL, locking by event would take a range lock and hold up publishers. `discard` reads the ids
        # first, and locks by id.
        changed += discard(rows, CANCEL_REASON) + _cancel_late(db, rows, backfilling)
    return changed


def _cancel_backfills(db: Backend, event_ids: Sequence[int], names: Sequence[str] | None) -> list[str]:
    """This comes first, to wait for a delivery that a backfill is adding. Returns whose that may be."""
    backfilling: list[str] = []
    for each in get_registry().subscribers:
        if each.backfill is not None and (names is None or each.name in names):
            from django_domain_events.queue.backfill.exclusions import exclude_cancelled

            if exclude_cancelled(db, each, event_ids):
                backfilling += each.names
    return backfilling


def _cancel_late(db: Backend, rows: DeliveryQuerySet, backfilling: list[str]) -> int:
    """An expansion or a backfill may have added deliveries while this cancel ran, so look once more."""
    names = backfilling + [name for each in get_registry().subscribers if each.targets for name in each.names]
    if not names:
        return 0
    with db.writing():
        # Under MySQL's REPEATABLE READ, only a locking read sees them.
        late = transitions.lock(rows.filter(subscriber__in=names, discard_requested=False), wait=True)
        return sum(len(discard_batch(db, ids, CANCEL_REASON)) for ids in chunks(late))


@reruns_after_deadlock
def discard_batch(db: Backend, ids: Sequence[int], reason: str) -> list[int]:
    """Discard those of these deliveries that are not done, in one transaction. Returns their ids."""
    now = db.now()
    rows = db.deliveries.filter(discardable(now), id__in=ids)
    reason = printable(str(reason), SUMMARY_LIMIT)
    with db.writing():
        locked = transitions.lock(rows, wait=True)
        # No claim may ever come for an interrupted delivery, so it ends here. It loses its token, so a worker
        # that was only frozen can store no result.
        is_leased = ExpressionWrapper(Q(status=Status.RUNNING) & ~interrupted(now), BooleanField())
        found = list(db.deliveries.filter(id__in=locked).values_list("id", is_leased, "event__then_uuid"))
        running = {id for id, leased, _ in found if leased}
        let_successors_catch_up(db, locked)
        transitions.request_discard(db, sorted(running), reason)
        if attempt := current_attempt():
            # A handler can rely on cancelling a later event of its key, even if one claim has them both.
            when_committed(db, partial(attempt.claim.note_discarded, db, running))
        transitions.discard(db, [id for id in locked if id not in running], reason)
        if groups := {uuid for _, _, uuid in found if uuid}:
            when_committed(db, lambda: finish_groups(db, groups))
        # This may have unblocked the next delivery of a key or a sequence.
        wake_on_commit(db)
    return locked
