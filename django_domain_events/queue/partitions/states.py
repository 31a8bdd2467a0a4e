"""Loads and saves the states of a subscriber's partitions. To change one, hold the subscriber's lock."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.backends.partitions import rows_by_key_sql
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.usage import Usage, latest_state

_IDENTITY = ("subscriber", "partition_key")
_SAVED_FIELDS = [field.name for field in PartitionState._meta.fields if field.name not in ("id", *_IDENTITY)]


class PartitionUsage(Usage):
    state: PartitionState

    def __init__(self, key: int, stored: PartitionState | None, now: datetime) -> None:
        super().__init__(stored or PartitionState(partition_key=key))
        self._now = now

    @property
    def now(self) -> datetime:
        return self._now


def load_states(db: Backend, names: Sequence[str], keys: Sequence[int]) -> dict[int, PartitionState]:
    """The current state of those of these partitions that have one."""
    found: defaultdict[int, list[PartitionState]] = defaultdict(list)
    sql = rows_by_key_sql(db, PartitionState._meta.db_table, "*", keys)
    for name in names if keys else ():
        for row in PartitionState.objects.using(db.alias).raw(sql, [name]):
            found[row.partition_key].append(row)
    return {key: latest_state(own) for key, own in found.items()}


def save_states(db: Backend, names: Sequence[str], usages: Iterable[PartitionUsage]) -> None:
    """Those that have changed. Each of the subscriber's names gets a row, for code from before a rename."""
    rows = []
    for usage in usages:
        if usage.has_changed:
            state, usage.has_changed = usage.state, False
            state.revision, state.changed_at = state.revision + 1, usage.now
            values = {name: getattr(state, name) for name in _SAVED_FIELDS}
            rows += [
                PartitionState(subscriber=name, partition_key=state.partition_key, **values) for name in names
            ]
    if rows:
        # MySQL finds the unique index by itself, and refuses to be told.
        target = _IDENTITY if db.connection.features.supports_update_conflicts_with_target else None
        PartitionState.objects.using(db.alias).bulk_create(
            rows, update_conflicts=True, update_fields=_SAVED_FIELDS, unique_fields=target
        )
