"""The transaction in which an operation changes a partition's state."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Wakeup
from django_domain_events.models.partitions import PartitionState
from django_domain_events.publishing.commit import wake_on_commit
from django_domain_events.queue.locks import lock_subscriber
from django_domain_events.queue.partitions.ids import PartitionId
from django_domain_events.queue.partitions.states import PartitionUsage, save_states
from django_domain_events.queue.usage import latest_state


@contextmanager
def changing_partition(db: Backend, names: Sequence[str], partition: PartitionId) -> Iterator[PartitionUsage]:
    """Saves what the block changes, and has claims look at the partition again."""
    with db.writing():
        now = lock_subscriber(db, names).now
        # A locking read, since the caller's transaction may have a snapshot from before the latest claim.
        states = PartitionState.objects.using(db.alias).select_for_update()
        rows = list(states.filter(subscriber__in=names, partition_key=partition.key))
        usage = PartitionUsage(partition.key, latest_state(rows) if rows else None, now)
        if partition.label is not None:
            usage.state.label = partition.label
        if partition.tenant is not None:
            usage.state.tenant = partition.tenant
        yield usage
        if usage.has_changed:
            usage.set_usage(wake_at=None)
            save_states(db, names, [usage])
            db.add_wakeups(Wakeup(name, partition.key, now) for name in names)
            wake_on_commit(db)
