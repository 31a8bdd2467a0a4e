"""Closes the breakers that were open when a deploy removed them. Claims ignore those, so no probe would."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.breakers.declared import DeclaredBreakers
from django_domain_events.queue.breakers.lifting import close_early
from django_domain_events.queue.locks import try_lock_subscriber
from django_domain_events.queue.partitions.states import PartitionUsage, load_states, save_states

_MOST_AT_ONCE = 500
_LOCK_WAIT_SECONDS = 0.1


def close_undeclared(db: Backend, subscribers: Sequence[DeclaredBreakers]) -> int:
    """Returns how many were closed. Call it again until that is 0.

    `wake_after_changed_limits` wakes their partitions.
    """
    without_own = [name for each in subscribers if not each.own for name in each.names]
    without_partitions = [name for each in subscribers if not each.of_partitions for name in each.names]
    own = (
        SubscriberState.objects.using(db.alias).filter(name__in=without_own).exclude(breaker_open_until=None)
    )
    partitions = PartitionState.objects.using(db.alias).filter(subscriber__in=without_partitions)
    partitions = partitions.exclude(breaker_open_until=None)
    found = set(own.values_list("name", flat=True).union(partitions.values_list("subscriber", flat=True)))
    closed = 0
    for subscriber in (each for each in subscribers if found.intersection(each.names)):
        with db.writing():
            if (lock := try_lock_subscriber(db, subscriber.names, _LOCK_WAIT_SECONDS)) is None:
                continue
            if not subscriber.own:
                closed += close_early(db, subscriber.names[0], lock, "removed")
                lock.save_usage()
            keys = partitions.filter(subscriber__in=lock.names).values_list("partition_key", flat=True)
            states = load_states(db, lock.names, list(keys[:_MOST_AT_ONCE]))
            usages = [PartitionUsage(key, state, lock.now) for key, state in states.items()]
            closed += sum(close_early(db, subscriber.names[0], usage, "removed") for usage in usages)
            save_states(db, lock.names, usages)
    return closed
