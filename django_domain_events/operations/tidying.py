"""One pass over the partitions' tables, for all subscribers, also those that are no longer in the code."""

from collections.abc import Iterator

from django_domain_events.backends.base import Backend
from django_domain_events.backends.distinct import distinct_values
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.publishing.commit import wake_on_commit
from django_domain_events.queue.counts import stored_names
from django_domain_events.queue.partitions import tidying
from django_domain_events.queue.policy import partition_rate_period

# Code that is newer than this may have the subscriber, and a rate with a long period.
_UNKNOWN_PERIOD_SECONDS = 31 * 86_400


def tidy_partitions(db: Backend) -> Iterator[None]:
    """Yields after each short step, and never in a project without partitions."""
    registry, now = get_registry(), db.now()

    def names_in(model: type[PartitionState | PartitionTurn | PartitionWakeup]) -> list[str]:
        return sorted(distinct_values(db, model._meta.db_table, "subscriber"))

    for name in names_in(PartitionWakeup):
        yield from tidying.fold_wakeups(db, name, now)
    for name in names_in(PartitionTurn):
        yield from tidying.delete_empty_turns(db, name)
    for name in sorted(stored_names(db).in_partitions):
        for woken in tidying.wake_stranded(db, registry.names_of(name), name, now):
            if woken:
                wake_on_commit(db)
            yield
    for names in sorted({tuple(registry.names_of(name)) for name in names_in(PartitionState)}):
        known = registry.subscriber(names[0])
        period = partition_rate_period(known) if known else _UNKNOWN_PERIOD_SECONDS
        yield from tidying.delete_idle_states(db, names, now, period)
