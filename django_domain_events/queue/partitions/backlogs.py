"""Counts what waits in each of a subscriber's partitions, at a cost that no backlog can blow up.

The index sorts these rows by partition, not by time. So a small backlog is read whole. Of a large one, the
partitions that claims know to have due work are counted one by one.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.partition_counts import (
    PartitionRows,
    count_rows,
    group_first_rows,
    partition_keys,
)
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.queue.counts import Backlog, Count, total
from django_domain_events.queue.partitions.holds import out_of_turns

# The names share each of these budgets, and none gets less than a twentieth.
ROWS_READ_WHOLE, PARTITIONS_COUNTED, ROWS_COUNTED = 20_000, 500, 100_000
_SMALLEST_PART = 20
# A partition has a wake-up for each publish, so this many are read for each partition that is wanted.
_WAKEUPS_PER_PARTITION = 4


class PartitionBacklog(NamedTuple):
    due: Count
    scheduled: Count
    #: When its first delivery came due, or will.
    first_at: datetime

    def plus(self, other: "PartitionBacklog") -> "PartitionBacklog":
        due, scheduled = total([self.due, other.due]), total([self.scheduled, other.scheduled])
        return PartitionBacklog(due, scheduled, min(self.first_at, other.first_at))


class PartitionBacklogs(NamedTuple):
    by_key: dict[int, PartitionBacklog]
    #: No partition with waiting deliveries is missing, or none with due ones.
    has_all: bool = True
    has_all_due: bool = True

    @classmethod
    def total(cls, parts: Iterable["PartitionBacklogs"]) -> "PartitionBacklogs":
        """Of a subscriber's several names."""
        by_key, has_all, has_all_due = dict[int, PartitionBacklog](), True, True
        for part in parts:
            by_key |= {
                key: own.plus(by_key[key]) if key in by_key else own for key, own in part.by_key.items()
            }
            has_all, has_all_due = has_all and part.has_all, has_all_due and part.has_all_due
        return cls(by_key, has_all, has_all_due)

    def ages(self, now: datetime) -> dict[int, float]:
        """The age of the oldest due delivery of each partition that was counted and has one."""
        return {key: (now - one.first_at).total_seconds() for key, one in self.by_key.items() if one.due}

    def added_to(self, backlog: Backlog) -> Backlog:
        each = self.by_key.values()
        due = [backlog.due, Count(0, not self.has_all_due), *(one.due for one in each)]
        scheduled = [backlog.scheduled, Count(0, not self.has_all), *(one.scheduled for one in each)]
        return backlog._replace(due=total(due), scheduled=total(scheduled))


def read_backlogs(db: Backend, names: Sequence[str], now: datetime) -> dict[str, PartitionBacklogs]:
    """For each stored name. One statement, and a few more for each name with a large backlog."""
    first_rows = group_first_rows(db, names, _part(ROWS_READ_WHOLE, len(names)), now)
    large = [name for name in names if not first_rows[name].is_complete]
    found = {
        name: PartitionBacklogs({key: _backlog(rows, name in large) for key, rows in first.by_key.items()})
        for name, first in first_rows.items()
    }
    for name in large:
        keys, has_all, has_all_due = _keys_to_count(db, name, _part(PARTITIONS_COUNTED, len(large)), now)
        counted = count_partitions(db, name, keys, now, _part(ROWS_COUNTED, len(large)))
        glimpsed = found[name].by_key
        if has_all_due:
            glimpsed = {key: one._replace(due=Count(one.due.value)) for key, one in glimpsed.items()}
        found[name] = PartitionBacklogs(glimpsed | counted, has_all, has_all_due)
    return found


def count_partitions(
    db: Backend, name: str, keys: Sequence[int], now: datetime, budget: int = ROWS_COUNTED
) -> dict[int, PartitionBacklog]:
    """The partitions share `budget` rows. Those that reach their share then share it among themselves."""

    def count(own_keys: Sequence[int], limit: int) -> dict[int, PartitionBacklog]:
        return {
            key: PartitionBacklog(Count.up_to(limit, due), Count.up_to(limit, scheduled), first_at)
            for key, (due, scheduled, first_at) in count_rows(db, name, own_keys, limit, now).items()
        }

    counts = count(keys, share := max(budget // max(len(keys), 1), 1))
    capped = [key for key, one in counts.items() if one.due.capped or one.scheduled.capped]
    if capped and (limit := budget // len(capped)) > share:
        counts |= count(capped, limit)
    return counts


def _keys_to_count(db: Backend, name: str, most: int, now: datetime) -> tuple[list[int], bool, bool]:
    """Also says whether they are all the partitions with waiting rows, and all those with due rows."""
    if len(keys := partition_keys(db, name, most + 1)) <= most:
        return keys, True, True
    turns = PartitionTurn.objects.order_by("virtual_runtime", "id")
    wakeups = PartitionWakeup.objects.filter(ready_at__lte=now).order_by("ready_at", "id")
    held = PartitionState.objects.filter(out_of_turns(now))
    known, has_all_due = set[int](), True
    for rows, limit in ((turns, most), (wakeups, most * _WAKEUPS_PER_PARTITION), (held, most)):
        own = rows.using(db.alias).filter(subscriber=name).values_list("partition_key", flat=True)
        distinct = list(dict.fromkeys(found := list(own[: limit + 1])))
        has_all_due &= len(found) <= limit and len(distinct) <= most
        known.update(distinct[:most])
    return sorted(known), False, has_all_due


def _backlog(rows: PartitionRows, may_have_more: bool) -> PartitionBacklog:
    return PartitionBacklog(
        Count(rows.due, may_have_more), Count(rows.scheduled, may_have_more), rows.first_at
    )


def _part(budget: int, names: int) -> int:
    return budget // min(max(names, 1), _SMALLEST_PART)
