"""Finds the text of a partition by its key, which is a hash."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.partition_counts import first_ids
from django_domain_events.models.delivery import Status, with_status
from django_domain_events.queue.partitions.ids import PartitionId, stored_partition

_MOST_RETRYING_READ = 2000


def partition_texts(db: Backend, names: Sequence[str], keys: Sequence[int]) -> dict[int, PartitionId]:
    """Of those partitions that have a waiting delivery to read it from."""
    texts: dict[int, PartitionId] = {}
    rows = db.deliveries.values_list("partition_key", "partition_label", "event__tenant")
    for chunk in chunks(keys):
        ids = [id for name in names for id in first_ids(db, name, chunk)]
        found = list(rows.filter(id__in=ids))
        if missing := set(chunk).difference(key for key, _, _ in found):
            # A retry waits outside its partition until it is due.
            own = rows.filter(with_status(Status.RETRYING), subscriber__in=names, partition_key__in=missing)
            found += own[:_MOST_RETRYING_READ]
        for key, label, tenant in found:
            if key is not None:
                texts[key] = stored_partition(key, label, tenant)
    return texts
