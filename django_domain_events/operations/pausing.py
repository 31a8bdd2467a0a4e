"""Pauses and resumes subscribers, and their partitions."""

from collections.abc import Sequence
from datetime import datetime

from django.db.models import QuerySet

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.bookkeeping import LimitState, SubscriberState
from django_domain_events.operations.partition_changes import changing_partition
from django_domain_events.operations.partition_names import OMITTED, check_can_be_restricted, chosen_partition
from django_domain_events.operations.selection import SubscriberOrName, subscriber_names
from django_domain_events.publishing.commit import wake_on_commit
from django_domain_events.queue.breakers.lifting import lift_holds
from django_domain_events.queue.breakers.state import seconds_held
from django_domain_events.queue.locks import lock_subscriber
from django_domain_events.queue.partitions.ids import PartitionId
from django_domain_events.queue.partitions.states import load_states
from django_domain_events.queue.usage import latest_state


def pause(
    subscriber: SubscriberOrName,
    *,
    partition: object = OMITTED,
    tenant: object = OMITTED,
    using: str | None = None,
) -> int:
    """Stop all managers from starting this subscriber's deliveries, or only those of one partition.

    `partition` is a tenant or a value of `by`, and None is the partition that deliveries with neither share.
    For a subscriber with `targets` it is a target, of `tenant` or else of the current tenant.
    Returns 0 if it was paused already. Raises DomainEventsError for an unknown subscriber, and for a
    partition that the subscriber cannot have.
    """
    db = database(using)
    names = subscriber_names(db, subscriber)
    return int(set_paused(db, names, chosen_partition(names[0], partition, tenant), True))


def resume(
    subscriber: SubscriberOrName,
    *,
    partition: object = OMITTED,
    tenant: object = OMITTED,
    using: str | None = None,
) -> int:
    """Undo `pause`, close the breaker and end a BackOff, of the subscriber or else of one partition.

    Resuming a subscriber leaves its partitions as they are. Returns 0 if there was nothing to undo.
    Raises DomainEventsError while a rebuild is running.
    """
    db = database(using)
    names = subscriber_names(db, subscriber)
    return int(set_paused(db, names, chosen_partition(names[0], partition, tenant), False))


@reruns_after_deadlock
def set_paused(db: Backend, names: Sequence[str], partition: PartitionId | None, paused: bool) -> bool:
    """Returns whether that changed anything."""
    if partition is None:
        return _set_subscriber_paused(db, names, paused)
    _check_switch(db, names, partition, paused)
    with changing_partition(db, names, partition) as usage:
        was_held = not paused and lift_holds(db, names[0], usage)
        if has_changed := was_held or usage.state.paused != paused:
            usage.set_usage(paused=paused, resumed_at=usage.state.resumed_at if paused else usage.now)
    return has_changed


def would_switch(db: Backend, names: Sequence[str], partition: PartitionId | None, paused: bool) -> bool:
    """What `set_paused` would return or raise."""
    states: Sequence[LimitState]
    if partition is None:
        states = list(SubscriberState.objects.using(db.alias).filter(name__in=names))
    else:
        _check_switch(db, names, partition, paused)
        states = list(load_states(db, names, [partition.key]).values())
    if any(state.paused for state in states) != paused:
        return True
    if paused or not states:
        return False
    state = latest_state(states)
    return bool(state.breaker_open_until or seconds_held(state, db.now()))


def _check_switch(db: Backend, names: Sequence[str], partition: PartitionId, paused: bool) -> None:
    """Raises DomainEventsError. A pause outlives the subscriber's options, so it can always be undone."""
    if paused or not load_states(db, names, [partition.key]):
        check_can_be_restricted(names[0], partition)


def _set_subscriber_paused(db: Backend, names: Sequence[str], paused: bool) -> bool:
    own = SubscriberState.objects.using(db.alias).filter(name__in=names)
    with db.writing():
        lock = lock_subscriber(db, names)
        # A subscriber is paused if the row of any of its names is.
        states = list(own.select_for_update())
        was_paused = any(state.paused for state in states)
        if any(state.resumes_after_rebuild is not None for state in states):
            _overrule_rebuild(own, lock.now, paused)
        was_held = not paused and lift_holds(db, names[0], lock)
        lock.save_usage()
        own.update(paused=paused)
        if was_held or (was_paused and not paused):
            own.update(resumed_at=lock.now)
        wake_on_commit(db)
    return was_held or was_paused != paused


def _overrule_rebuild(own: QuerySet[SubscriberState], now: datetime, paused: bool) -> None:
    """A pause outlasts a rebuild. Resuming gives up one that was interrupted."""
    if paused:
        own.update(resumes_after_rebuild=False)
    elif running := own.filter(rebuild_until__gt=now).first():
        raise DomainEventsError(f"{running.name} is being rebuilt. Let the rebuild finish, or stop it first.")
    else:
        own.update(rebuild_token=None, rebuild_until=None, resumes_after_rebuild=None)
