"""What `replay(again=True)` does for a subscriber with targets: it resets theirs, and adds none."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.models.delivery import Delivery, DeliveryQuerySet
from django_domain_events.operations.selection import batches
from django_domain_events.publishing.commit import wake_on_commit
from django_domain_events.queue import transitions

_PAGE_SIZE = 500


def with_finished_targets(db: Backend, names: Sequence[str], event_ids: Collection[int]) -> set[int]:
    return set(_finished(db, names, event_ids).values_list("event_id", flat=True).distinct())


def reset_targets(db: Backend, names: Sequence[str], due_at: Mapping[int, datetime]) -> set[int]:
    """Takes the new due time of each event, and returns the events that had deliveries to reset."""
    rows, changed = _finished(db, names, due_at), set[int]()
    for _, ids in batches(Delivery, rows, size=_PAGE_SIZE) if due_at else ():
        changed |= _reset_page(db, ids, due_at)
    return changed


def _finished(db: Backend, names: Sequence[str], event_ids: Collection[int]) -> DeliveryQuerySet:
    own = db.deliveries.filter(event_id__in=event_ids, subscriber__in=names)
    return own._of_targets().exclude(finished_at=None)


@reruns_after_deadlock
def _reset_page(db: Backend, ids: Sequence[int], due_at: Mapping[int, datetime]) -> set[int]:
    rows = db.deliveries.filter(id__in=ids)
    event_of = dict(rows.values_list("id", "event_id"))
    with db.writing():
        # The events' locks keep a purge or an erase out until this commits.
        events = db.events.filter(id__in=set(event_of.values())).select_for_update().order_by("id")
        erased = [id for id, erased_at in events.values_list("id", "erased_at") if erased_at]
        locked = transitions.lock(rows.exclude(finished_at=None).exclude(event_id__in=erased), wait=True)
        by_due_time: defaultdict[datetime, list[int]] = defaultdict(list)
        for id in locked:
            by_due_time[due_at[event_of[id]]].append(id)
        for moment, own in by_due_time.items():
            transitions.reopen(db, own, moment, again=True)
        wake_on_commit(db)
    return {event_of[id] for id in locked}
