"""Wakes the partitions that wait for limits which the code no longer declares."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Wakeup
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.locks import try_lock_subscriber
from django_domain_events.queue.policy import policy_for

_MOST_AT_ONCE = 500
_LOCK_WAIT_SECONDS = 0.1


def wake_after_changed_limits(db: Backend, subscribers: Sequence[Subscriber]) -> int:
    """Returns how many were woken. Call it again until that is 0.

    No claim looks at a held partition before its wake-up, which may be a day away.
    """
    states = PartitionState.objects.using(db.alias)
    held = states.filter(subscriber__in=[name for each in subscribers for name in each.names])
    held = held.filter(wake_at__gt=db.now())
    found = set(held.values_list("subscriber", "limits_source").distinct())
    woken = 0
    for subscriber in subscribers:
        source = policy_for(subscriber).partition_limits.fingerprint
        if any(name in subscriber.names and stored != source for name, stored in found):
            outdated = held.filter(subscriber__in=subscriber.names).exclude(limits_source=source)
            with db.writing():
                if lock := try_lock_subscriber(db, subscriber.names, _LOCK_WAIT_SECONDS):
                    keys = set(outdated.values_list("partition_key", flat=True)[:_MOST_AT_ONCE])
                    states.filter(subscriber__in=lock.names, partition_key__in=keys).update(wake_at=None)
                    db.add_wakeups(Wakeup(name, key, lock.now) for key in keys for name in lock.names)
                    woken += len(keys)
    return woken
