"""Stores what the endings of calls mean for the breakers and holds of a subscriber and its partitions."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.partitions import with_due_rows
from django_domain_events.backends.rows import Wakeup
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.models.delivery import Status
from django_domain_events.models.partitions import SHARED_PARTITION, PartitionTurn, PartitionWakeup
from django_domain_events.queue.breakers.changes import BreakerChange
from django_domain_events.queue.breakers.counting import Ending, count, hold
from django_domain_events.queue.breakers.declared import DeclaredBreakers
from django_domain_events.queue.breakers.state import BreakerState, describe_breaker, seconds_held
from django_domain_events.queue.locks import SubscriberLock, read_states
from django_domain_events.queue.partitions import holds
from django_domain_events.queue.partitions.ids import stored_partition
from django_domain_events.queue.partitions.states import PartitionUsage, load_states, save_states
from django_domain_events.queue.usage import Usage
from django_domain_events.timezones import as_utc

_MOST_ROWS_SEARCHED, _MOST_WAKEUPS_SEARCHED = 1000, 100


class Recorded(NamedTuple):
    #: To announce after the commit.
    changes: list[BreakerChange]
    #: The partitions that were met and may start nothing now. None stands for the whole subscriber.
    stopped: list[int | None]


def breaker_states(
    db: Backend, declared: DeclaredBreakers, keys: Sequence[int]
) -> dict[int | None, LimitState]:
    """The stored states of its declared breakers: the subscriber's under None, and these partitions'."""
    states: dict[int | None, LimitState] = {}
    if declared.own and (rows := read_states(db, declared.names)):
        states[None] = rows[0]
    if declared.of_partitions:
        states.update(load_states(db, declared.names, keys).items())
    return states


def are_healthy(db: Backend, declared: DeclaredBreakers, keys: Sequence[int]) -> bool:
    """Whether successes in these partitions would change nothing, and so need neither lock nor write."""
    with db.read_committed():
        states = breaker_states(db, declared, keys).values()
    return not any(state.breaker_open_until or BreakerState.of(state).failed for state in states)


def record(lock: SubscriberLock, declared: DeclaredBreakers, endings: Sequence[Ending]) -> Recorded:
    """Call this in the transaction that stores those results."""
    recorded, endings = Recorded([], []), sorted(endings, key=lambda ending: ending.ended_at)
    apply = partial(_apply, recorded, declared.names[0])
    unpartitioned = [each for each in endings if each.partition_key == SHARED_PARTITION]
    hold(lock, max((each.hold_seconds for each in unpartitioned), default=0))
    apply(None, lock, declared.own, endings, partial(_concerns_all_partitions, lock, declared))
    lock.save_usage()

    by_key: defaultdict[int, list[Ending]] = defaultdict(list)
    for ending in endings:
        if declared.of_partitions or (ending.hold_seconds and ending.partition_key != SHARED_PARTITION):
            by_key[ending.partition_key].append(ending)
    states, usages, wakeups = load_states(lock.db, lock.names, list(by_key)), [], []
    for key, own in by_key.items():
        usages.append(usage := PartitionUsage(key, states.get(key), lock.now))
        usage.state.label = own[-1].partition_text or usage.state.label
        usage.state.tenant = stored_partition(key, usage.state.label, own[-1].tenant).tenant
        if BreakerState.of(usage.state).probe_id in [each.id for each in own]:
            # The partition has left the queue of turns to wait for this probe.
            wakeups += [Wakeup(name, key, lock.now) for name in lock.names]
        if key != SHARED_PARTITION:
            hold(usage, max(each.hold_seconds for each in own))
        apply(key, usage, declared.of_partitions, own, lambda keys: True)
    save_states(lock.db, lock.names, usages)
    lock.db.add_wakeups(wakeups)
    return recorded


def _apply(
    recorded: Recorded,
    subscriber: str,
    key: int | None,
    usage: Usage,
    breaker: CircuitBreaker | None,
    endings: Sequence[Ending],
    may_open: Callable[[set[int]], bool],
) -> None:
    after = None
    if breaker:
        before = describe_breaker(usage.state, usage.now)
        count(usage, breaker, endings, may_open)
        after = describe_breaker(usage.state, usage.now)
        if after and not before:
            recorded.changes.append(BreakerChange.of(subscriber, usage.state, after))
        elif before and not after:
            recorded.changes.append(BreakerChange.of(subscriber, usage.state, before, "probe"))
    if (after and not after.is_probing) or seconds_held(usage.state, usage.now):
        recorded.stopped.append(key)


def _concerns_all_partitions(lock: SubscriberLock, declared: DeclaredBreakers, failed_in: set[int]) -> bool:
    """One partition's failures must not stop the others, if those have work that may succeed."""
    if len(failed_in) > 1:
        return True
    db, [key] = lock.db, failed_in
    for rows in (PartitionTurn.objects.all(), PartitionWakeup.objects.filter(ready_at__lte=lock.now)):
        if rows.using(db.alias).filter(subscriber__in=lock.names).exclude(partition_key=key).exists():
            return False
    for name in lock.names:
        # Running deliveries are in the due index too, and so are retries that have yet to join a partition.
        due = db.deliveries.filter(subscriber=name, suspect=False, due_at__isnull=False)
        first = due.order_by("due_at", "id").values_list("partition_key", "status", "due_at")
        for own_key, status, due_at in first[:_MOST_ROWS_SEARCHED]:
            is_work = status == Status.RUNNING or as_utc(due_at) <= lock.now
            if is_work and (own_key or SHARED_PARTITION) != key:
                return False
    return not (declared.own and _another_waits_for_its_rate(lock, key, declared.own.cooldown))


def _another_waits_for_its_rate(lock: SubscriberLock, key: int, seconds: float) -> bool:
    """Such a partition has no turn, although it has due deliveries and may start one within `seconds`."""
    db, until = lock.db, lock.now + timedelta(seconds=seconds)
    wakeups = PartitionWakeup.objects.using(db.alias).filter(ready_at__lte=until).exclude(partition_key=key)
    for name in lock.names:
        first = wakeups.filter(subscriber=name).order_by("ready_at", "id")[:_MOST_WAKEUPS_SEARCHED]
        keys = with_due_rows(db, name, list(set(first.values_list("partition_key", flat=True))), lock.now)
        states = holds.current_states(db, [lock.names]).filter(partition_key__in=keys, wake_at__lte=until)
        if states.exclude(holds.held(lock.now)).exists():
            return True
    return False
