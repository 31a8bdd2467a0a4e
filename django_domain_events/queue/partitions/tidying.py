"""Keeps the partitions' tables small and true where no claim does. Each step is one short transaction."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from django.db.models import Q, QuerySet

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.partition_counts import count_rows, partition_keys
from django_domain_events.backends.partitions import with_due_rows
from django_domain_events.backends.rows import Wakeup
from django_domain_events.models.delivery import Status
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.queue.locks import try_lock_subscriber
from django_domain_events.queue.partitions import holds
from django_domain_events.queue.partitions.states import load_states
from django_domain_events.queue.partitions.turns import TurnQueue
from django_domain_events.timezones import as_configured

#: What has been due for less than this is left to the claims.
_GRACE = timedelta(minutes=1)
_IDLE = timedelta(hours=1)
_PAGE = 500
_LOCK_WAIT_SECONDS = 0.2


def fold_wakeups(db: Backend, name: str, now: datetime) -> Iterator[None]:
    """Replace the wake-ups that no claim takes with one turn for each partition.

    Every publish adds a wake-up, also for a subscriber that is paused or that no manager serves.
    """
    before = now - _GRACE
    old = PartitionWakeup.objects.using(db.alias).filter(subscriber=name, ready_at__lte=as_configured(before))
    while old.exists():
        with db.writing():
            # If the lock is taken, claims are at work. They take the wake-ups themselves.
            if not try_lock_subscriber(db, [name], 0):
                return
            queue = TurnQueue(db, name, before, 1)
            queue.take_wakeups(lambda key: 0)
            keys = list(queue.runtimes)
            queue.remove(set(keys) - with_due_rows(db, name, keys, db.now()))
            queue.save()
        yield


def delete_empty_turns(db: Backend, name: str) -> Iterator[None]:
    """Those whose deliveries were discarded, while no claim came to notice."""
    turns = PartitionTurn.objects.using(db.alias).filter(subscriber=name)
    for keys in _pages(turns.values_list("partition_key", flat=True)):
        if empty := sorted(set(keys) - with_due_rows(db, name, keys, db.now())):
            with db.writing():
                if not (lock := try_lock_subscriber(db, [name], _LOCK_WAIT_SECONDS)):
                    return
                # A claim may have taken a new delivery's wake-up since, and relied on this turn.
                still_empty = set(empty) - with_due_rows(db, name, empty, lock.now)
                turns.filter(partition_key__in=still_empty).delete()
        yield


def wake_stranded(db: Backend, names: Sequence[str], name: str, now: datetime) -> Iterator[int]:
    """Add a wake-up for each partition that has long had due deliveries, and has neither a turn nor a hold.

    Only a restore or a change by hand should leave one. Each step yields how many it found.
    """
    turns = PartitionTurn.objects.using(db.alias).filter(subscriber=name)
    waiting = holds.current_states(db, [names]).filter(holds.PAUSED | Q(wake_at__gt=now - _GRACE))
    keys = partition_keys(db, name, _PAGE)
    while keys:
        stranded = with_due_rows(db, name, keys, now - _GRACE)
        for rows in (turns, waiting):
            stranded -= set(rows.filter(partition_key__in=stranded).values_list("partition_key", flat=True))
        # A wake-up too many is harmless, so this needs no lock.
        db.add_wakeups(Wakeup(name, key, now) for key in stranded)
        yield len(stranded)
        keys = partition_keys(db, name, _PAGE, after=keys[-1]) if len(keys) == _PAGE else []


def delete_idle_states(db: Backend, names: Sequence[str], now: datetime, period: float) -> Iterator[None]:
    """Those that hold nothing that a claim or an operator needs. A start counts for `period` seconds."""
    states = PartitionState.objects.using(db.alias).filter(subscriber__in=names)
    unused = holds.current_states(db, [names]).filter(changed_at__lt=now - _IDLE - timedelta(seconds=period))
    unused_keys = unused.exclude(holds.out_of_turns(now) | holds.OVERRIDDEN).values_list(
        "partition_key", flat=True
    )
    for keys in _pages(unused_keys):
        with db.writing():
            if not try_lock_subscriber(db, names, _LOCK_WAIT_SECONDS):
                return
            own = load_states(db, names, list(unused_keys.filter(partition_key__in=keys)))
            states.filter(partition_key__in=own.keys() - _in_use(db, names, own, now)).delete()
        yield


def _in_use(db: Backend, names: Sequence[str], states: dict[int, PartitionState], now: datetime) -> set[int]:
    """The partitions with a running call, and those whose breaker's past still counts for `max_age`."""
    owners = {id: key for key, state in states.items() for slot in state.slots for id in slot}
    running = db.deliveries.filter(status=Status.RUNNING).values_list("id", flat=True)
    found = {owners[id] for ids in chunks(list(owners)) for id in running.filter(id__in=ids)}
    if keys := [key for key, state in states.items() if state.breaker_state]:
        started = db.deliveries._with_status(Status.RETRYING, Status.RUNNING).filter(subscriber__in=names)
        own = started.filter(partition_key__in=keys).values_list("partition_key", flat=True)
        found.update(key for key in own.distinct() if key is not None)
        found.update(key for name in names for key in count_rows(db, name, keys, 0, now))
    return found


def _pages(keys: "QuerySet[Any, int]") -> Iterator[list[int]]:
    ordered = keys.order_by("partition_key")
    page = list(ordered[:_PAGE])
    while page:
        yield page
        page = list(ordered.filter(partition_key__gt=page[-1])[:_PAGE]) if len(page) == _PAGE else []
