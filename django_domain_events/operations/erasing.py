"""Removes the content of events for good, and keeps the fact that they happened."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django.db.models import Exists, F, OuterRef

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Event
from django_domain_events.models.delivery import FailedAttempt, Status
from django_domain_events.models.group import OpenGroup
from django_domain_events.models.partitions import PartitionState
from django_domain_events.operations.action_records import erase_reasons
from django_domain_events.operations.admin_log import erase_from_admin_log
from django_domain_events.operations.deliveries import discard
from django_domain_events.operations.selection import Selection, batches
from django_domain_events.publishing.commit import when_committed
from django_domain_events.queue import transitions
from django_domain_events.queue.erasure import reduced_metadata
from django_domain_events.queue.locks import lock_subscriber
from django_domain_events.signals import events_removed

BATCH_SIZE = 200

# Pairs of an event's id and the metadata that the event may have inherited from an erased event.
_Descendants = list[tuple[int, dict[str, Any]]]
# The keys of partitions, by all the names of their subscriber.
_Partitions = defaultdict[tuple[str, ...], set[int]]


class _ErasedEvent(NamedTuple):
    id: int
    uuid: UUID
    correlation_id: UUID
    causation_id: UUID | None
    metadata: dict[str, Any]
    erased_at: datetime | None
    then_uuid: UUID | None


def erase(events: Selection[Event]) -> int:
    """Cancel these events, and blank their data, metadata, subject, targets, checkpoints, errors and reasons.

    The events that they caused lose the metadata that they inherited, and keep the rest. A member's
    `then` event is erased too, or never published. An erased event can never be retried or replayed. Returns
    how many of the given events were not erased already.
    """
    return sum(erase_in_batches(events))


def erase_in_batches(events: Selection[Event]) -> Iterator[int]:
    for db, ids in batches(Event, events, size=BATCH_SIZE):
        yield len(erase_batch(db, ids))


@reruns_after_deadlock
def erase_batch(db: Backend, ids: Sequence[int]) -> list[int]:
    """Erase these events in one transaction. Returns the ids of those that were not erased already."""
    # Only the deliveries lead to these labels. So they go first, or a crash could leave them for good.
    _erase_labels(db, partitions := _labelled_partitions(db, ids))
    with db.writing():
        # Actions' records, then events, then deliveries: the order in which every operation locks them.
        erase_reasons(db, ids)
        locked = db.events.filter(id__in=ids).select_for_update().order_by("id")
        erased = [_ErasedEvent._make(row) for row in locked.values_list(*_ErasedEvent._fields)]
        erase_from_admin_log(db, ids)
        _erase_inherited_metadata(db, [event for event in erased if event.metadata])
        changed = [event.id for event in erased if not event.erased_at]
        db.events.filter(id__in=changed).update(
            data=None, metadata={}, subject=None, context_key=None, erased_at=db.now()
        )
        _erase_then_events(db, {event.then_uuid for event in erased if event.then_uuid})
        _blank_deliveries(db, ids)
        if partitions:
            # A call that failed meanwhile has stored its partition's label again.
            when_committed(db, lambda: _erase_labels(db, partitions))
        events_removed.send(Event, event_uuids=[event.uuid for event in erased], using=db.alias)
    return changed


def _erase_then_events(db: Backend, uuids: set[UUID]) -> None:
    if not uuids:
        return
    # This waits for whoever is closing a group. The read locks, so that MySQL sees the event that they wrote.
    OpenGroup.objects.using(db.alias).filter(uuid__in=uuids).delete()
    published = db.events.filter(uuid__in=uuids, erased_at=None).select_for_update().order_by("id")
    if ids := list(published.values_list("id", flat=True)):
        erase_batch(db, ids)


def _labelled_partitions(db: Backend, event_ids: Sequence[int]) -> _Partitions:
    rows = db.deliveries.filter(event_id__in=event_ids).exclude(partition_label=None)
    keys: _Partitions = defaultdict(set)
    for name, key in rows.values_list("subscriber", "partition_key"):
        if key is not None:
            keys[tuple(get_registry().names_of(name))].add(key)
    return keys


def _erase_labels(db: Backend, partitions: _Partitions) -> None:
    """Blank the text in these partitions' states. Pauses and limits go by the key, and stay."""
    states = PartitionState.objects.using(db.alias).exclude(label=None)
    for names in sorted(partitions):
        if (own := states.filter(subscriber__in=names, partition_key__in=partitions[names])).exists():
            with db.writing():
                # Without the lock, a claim could write back the label that it had read.
                lock_subscriber(db, names)
                own.update(label=None)


def _blank_deliveries(db: Backend, event_ids: Sequence[int]) -> None:
    ids = list(db.deliveries.filter(event_id__in=event_ids).order_by("id").values_list("id", flat=True))
    for chunk in chunks(ids):
        rows = db.deliveries.filter(id__in=chunk)
        # A worker could store an error text after it is blanked here. Workers store errors under this row
        # lock, and store none once the event is erased, so take the lock first.
        transitions.lock(rows, wait=True)
        discard(rows)
        rows.exclude(last_error="").update(last_error="")
        rows.exclude(checkpoint=None).update(checkpoint=None)
        # A key is the hash of a field of the data, so blank it too. Only a running delivery keeps its key,
        # which holds back the next delivery of that key.
        rows.exclude(key=None).exclude(status=Status.RUNNING).update(key=None)
        # So is a partition that `by` or a target names. A tenant's has no label, and stays.
        rows.exclude(partition_label=None).update(partition_key=None, partition_label=None)
        # The row's id keeps it unique without the target's hash, which is never even.
        rows.exclude(target="").update(target="", target_key=F("id") * 2)
        FailedAttempt.objects.using(db.alias).filter(delivery_id__in=chunk).update(error="", traceback="")


def _erase_inherited_metadata(db: Backend, erased: Sequence[_ErasedEvent]) -> None:
    descendants = _caused_by(db, {event.uuid: event.metadata for event in erased}) + _with_purged_cause(
        db, erased
    )
    while descendants:
        step, descendants = descendants[-BATCH_SIZE:], descendants[:-BATCH_SIZE]
        descendants += _caused_by(db, _remove_inherited(db, step))


def _caused_by(db: Backend, passed_on: dict[UUID, dict[str, Any]]) -> _Descendants:
    rows = db.events.filter(causation_id__in=passed_on).values_list("id", "causation_id")
    return [(id, passed_on[cause]) for id, cause in rows if cause]


def _with_purged_cause(db: Backend, erased: Sequence[_ErasedEvent]) -> _Descendants:
    """Later events of the same chain whose cause was purged.

    Without its cause, nothing shows whether such an event descends from an erased one. So assume that it
    does.
    """
    chains: defaultdict[UUID, list[_ErasedEvent]] = defaultdict(list)
    for event in erased:
        chains[event.correlation_id].append(event)
    rows = (
        db.events.filter(correlation_id__in=chains, causation_id__isnull=False)
        .exclude(causation_id=F("correlation_id"))
        .exclude(Exists(db.events.filter(uuid=OuterRef("causation_id"))))
    )
    return [
        (id, event.metadata)
        for id, chain, cause in rows.values_list("id", "correlation_id", "causation_id")
        for event in chains[chain]
        if id > event.id and cause != event.causation_id
    ]


def _remove_inherited(db: Backend, descendants: _Descendants) -> dict[UUID, dict[str, Any]]:
    """Remove the inherited values from these events' metadata.

    Returns what each event lost, by its UUID, since the events that it caused may have inherited that in
    turn.
    """
    sources: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
    for id, values in descendants:
        sources[id].append(values)
    lost_by_event = {}
    ids_by_remainder: defaultdict[str, list[int]] = defaultdict(list)
    locked = db.events.filter(id__in=sources).select_for_update().order_by("id")
    for id, uuid, metadata in locked.values_list("id", "uuid", "metadata"):
        lost = dict(item for item in metadata.items() if any(item in one.items() for one in sources[id]))
        if lost:
            lost_by_event[uuid] = lost
            remainder = {name: value for name, value in metadata.items() if name not in lost}
            ids_by_remainder[json.dumps(remainder)].append(id)
    for text, ids in ids_by_remainder.items():
        db.events.filter(id__in=ids).update(**reduced_metadata(json.loads(text)))
    return lost_by_event
