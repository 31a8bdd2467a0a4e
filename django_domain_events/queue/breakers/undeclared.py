"""Closes the breakers that were open when a deploy removed them. Claims ignore those, so no probe would."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.breakers.lifting import close_early
from django_domain_events.queue.locks import try_lock_subscriber
from django_domain_events.queue.partitions.states import PartitionUsage, load_states, save_states
from django_domain_events.queue.policy import policy_for

_MOST_AT_ONCE = 500
_LOCK_WAIT_SECONDS = 0.1


def close_undeclared(db: Backend, subscribers: Sequence[Subscriber]) -> int:
    """Returns how many were closed. Call it again until that is 0.

    `wake_after_changed_limits` wakes their partitions.
    """
    without_own = [name for each in subscribers if not policy_for(each).own_breaker for name in each.names]
    without_partitions = [
        name for each in subscribers if not policy_for(each).partition_breaker for name in each.names
    ]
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
            if subscriber.name in without_own:
                closed += close_early(db, subscriber.name, lock, "removed")
                lock.save_usage()
            keys = partitions.filter(subscriber__in=lock.names).values_list("partition_key", flat=True)
            states = load_states(db, lock.names, list(keys[:_MOST_AT_ONCE]))
            usages = [PartitionUsage(key, state, lock.now) for key, state in states.items()]
            closed += sum(close_early(db, subscriber.name, usage, "removed") for usage in usages)
            save_states(db, lock.names, usages)
    return closed
