"""Counts each subscriber's unfinished deliveries from the indexes, at a cost that no backlog can blow up."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.db.models import Q

from django_domain_events.backends.base import Backend
from django_domain_events.backends.distinct import distinct_values_of_each
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.models.delivery import OrderState
from django_domain_events.queue.states import State, states

# The names share this many rows. Counts that reach their share are made again, and share it among themselves.
ROW_BUDGET = 200_000
_SMALLEST_SHARE = 100


class Count(NamedTuple):
    value: int = 0
    #: Counting stopped here, so there may be more.
    capped: bool = False

    @classmethod
    def up_to(cls, limit: int, found: int) -> "Count":
        """The count of a query that stopped at `limit` + 1 rows."""
        return cls(min(found, limit), found > limit)

    def __str__(self) -> str:
        return f"{self.value:,}{'+' if self.capped else ''}"

    def __bool__(self) -> bool:
        return self.value > 0


def total(counts: Sequence[Count]) -> Count:
    return Count(sum(count.value for count in counts), any(count.capped for count in counts))


class Backlog(NamedTuple):
    """Each field counts the state of that name."""

    due: Count
    running: Count
    scheduled: Count
    held_back: Count
    retrying: Count
    postponed: Count
    failed: Count


_UNFINISHED = (
    "due_at IS NOT NULL",
    f"place = {OrderState.BLOCKED:d} AND place IS NOT NULL",
    "status = 'failed' AND finished_at IS NOT NULL",
)


class StoredNames(NamedTuple):
    """At least the subscriber names with unfinished deliveries, and those with some in partitions."""

    unfinished: set[str]
    in_partitions: set[str]


def stored_names(db: Backend) -> StoredNames:
    """In one statement, with a few index lookups a name."""
    if not db.connection.features.supports_partial_indexes:
        # MySQL skips through an index by itself. Its ready index has the finished rows too.
        source = f"{DELIVERIES} {db.ready_index_hint}"
        keys = dict(db.execute(f"SELECT subscriber, MAX(partition_key) FROM {source} GROUP BY subscriber"))
        return StoredNames(set(keys), {name for name, key in keys.items() if key is not None})
    conditions = ("ready_at IS NOT NULL", *_UNFINISHED)
    in_partitions, *others = distinct_values_of_each(db, DELIVERIES, "subscriber", conditions)
    return StoredNames(in_partitions.union(*others), in_partitions)


def unfinished_names(db: Backend) -> set[str]:
    return stored_names(db).unfinished


def count_backlogs(db: Backend, names: Sequence[str], now: datetime) -> dict[str, Backlog]:
    """In three queries at most. `queue/partitions/backlogs.py` adds the rows that wait in partitions."""
    direct = ("due", "running", "not_due", "held_back", "retrying", "failed")
    counts = count_states(db, direct, names, now)
    # Finding the postponed deliveries means reading every retrying one, so do it only where those are few
    # enough to have been counted.
    countable = [name for name in names if counts["retrying", name] and not counts["retrying", name].capped]
    counts |= _count(db, [("postponed", name) for name in countable], ROW_BUDGET, states(now))
    for name in names:
        counts.setdefault(("postponed", name), Count(0, counts["retrying", name].capped))
        # Counting the scheduled deliveries directly would read the table. This needs only the index.
        not_due, running = counts["not_due", name], counts["running", name]
        counts["scheduled", name] = Count(max(not_due.value - running.value, 0), not_due.capped)
    return {name: Backlog._make(counts[state, name] for state in Backlog._fields) for name in names}


def count_states(
    db: Backend, wanted: Sequence[str], names: Sequence[str], now: datetime
) -> dict[tuple[str, str], Count]:
    """The count for each pair of a state and a subscriber's stored name, in two queries at most."""
    pairs, definitions = [(state, name) for state in wanted for name in names], states(now)
    share = max(ROW_BUDGET // max(len(names), 1), _SMALLEST_SHARE)
    counts = _count(db, pairs, share, definitions)
    capped = [pair for pair in pairs if counts[pair].capped]
    if capped and (limit := ROW_BUDGET // len(capped)) > share:
        counts |= _count(db, capped, limit, definitions)
    return counts


def _count(
    db: Backend, pairs: Sequence[tuple[str, str]], limit: int, definitions: Mapping[str, State]
) -> dict[tuple[str, str], Count]:
    selects: list[str] = []
    parameters: list[Any] = []
    for label, state in definitions.items():
        if not (names := [name for own, name in pairs if own == label]):
            continue
        if db.json_items:
            rows, values = _select(db, state.within_index)
            # The order keeps the planner from scanning the table in the hope of reaching the limit early.
            rows += f" AND subscriber = n.value ORDER BY {state.served_by.order}"
            count = f"(SELECT COUNT(*) FROM ({rows} LIMIT {limit + 1}) counted)"
            selects.append(f"SELECT '{label}', n.value, {count} FROM {db.json_items} n")
            parameters += [*values, json.dumps(names)]
        else:
            # MariaDB cannot refer to an outer row from a derived table. Its indexes are whole, so the test
            # for NULL would only make it read the table.
            rows, values = _select(db, state.condition)
            count = f"COUNT(*) FROM ({rows} AND subscriber = %s LIMIT {limit + 1}) counted"
            selects += [f"SELECT '{label}', %s, {count}"] * len(names)
            parameters += [value for name in names for value in (name, *values, name)]
    found = db.execute(" UNION ALL ".join(selects), parameters) if selects else []
    return {(label, name): Count.up_to(limit, number) for label, name, number in found}


def _select(db: Backend, condition: Q) -> tuple[str, Sequence[Any]]:
    """The SQL that selects these deliveries, ending in its WHERE clause, and its parameters."""
    query = db.deliveries.filter(condition).query
    where, values = query.get_compiler(db.alias).compile(query.where)
    return f"SELECT 1 FROM {DELIVERIES} WHERE {where}", values
