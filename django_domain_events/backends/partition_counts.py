"""Counts the deliveries that wait in partitions, for operators. Each statement reads a bounded number."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.partitions import WAITS_IN_PARTITION
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.timezones import as_utc

_PARTS_PER_STATEMENT = 100
_ENTRIES_PER_PAGE = 500


class PartitionRows(NamedTuple):
    due: int
    scheduled: int
    #: When the first of them came due, or will.
    first_at: datetime


class FirstRows(NamedTuple):
    by_key: dict[int, PartitionRows]
    is_complete: bool


def group_first_rows(db: Backend, names: Sequence[str], limit: int, now: datetime) -> dict[str, FirstRows]:
    """Reads up to `limit` rows of each stored name, and groups them by partition."""
    if db.connection.features.supports_partial_indexes:
        # The order keeps the planner from scanning the table in the hope of reaching the limit early.
        source = "WHERE subscriber = %s AND ready_at IS NOT NULL ORDER BY partition_key, ready_at"
    else:
        # MySQL's ready index has the finished rows too, which the index of statuses keeps apart.
        source = (
            "FORCE INDEX (domain_events_delivery_ended) "
            "WHERE subscriber = %s AND status IN ('pending', 'retrying')"
        )
    ready = f"CASE WHEN {WAITS_IN_PARTITION} THEN ready_at END"
    rows = f"SELECT partition_key, {ready} AS ready FROM {DELIVERIES} {source}"
    grouped = (
        "partition_key, COUNT(*), COUNT(ready), COUNT(CASE WHEN ready <= %s THEN 1 END), MIN(ready) "
        f"FROM ({rows} LIMIT {limit + 1:d}) first_rows GROUP BY partition_key"
    )
    by_key: list[dict[int, PartitionRows]] = [{} for _ in names]
    read = [0] * len(names)
    for chunk in chunks(range(len(names)), _PARTS_PER_STATEMENT):
        sql = " UNION ALL ".join(f"SELECT {index}, {grouped}" for index in chunk)
        parameters = [value for index in chunk for value in (db.timestamp(now), names[index])]
        for index, key, count, waiting, due, first_at in db.execute(sql, parameters):
            read[index] += count
            if waiting:
                by_key[index][key] = PartitionRows(due, waiting - due, _moment(db, first_at))
    return {name: FirstRows(by_key[index], read[index] <= limit) for index, name in enumerate(names)}


def count_rows(
    db: Backend, name: str, keys: Sequence[int], limit: int, now: datetime
) -> dict[int, PartitionRows]:
    """For those of these partitions that have waiting rows. Each count stops at `limit` + 1."""

    def columns(key: object) -> str:
        def first(condition: str, count: int) -> str:
            return (
                f"SELECT ready_at FROM {DELIVERIES} {db.ready_index_hint} WHERE subscriber = %s AND "
                f"partition_key = {key} AND {WAITS_IN_PARTITION} {condition} "
                f"ORDER BY ready_at LIMIT {count:d}"
            )

        due, later = first("AND ready_at <= %s", limit + 1), first("AND ready_at > %s", limit + 1)
        return (
            f"{key}, (SELECT COUNT(*) FROM ({due}) r), (SELECT COUNT(*) FROM ({later}) r), ({first('', 1)})"
        )

    parameters = [name, db.timestamp(now)] * 2 + [name]
    found: list[Any] = []
    if db.json_items and keys:
        sql = f"SELECT {columns('CAST(p.value AS bigint)')} FROM {db.json_items} p"
        found = db.execute(sql, [*parameters, json.dumps(list(keys))])
    else:
        for chunk in chunks(keys, _PARTS_PER_STATEMENT):
            sql = " UNION ALL ".join(f"SELECT {columns(key)}" for key in chunk)
            found += db.execute(sql, parameters * len(chunk))
    return {key: PartitionRows(due, later, _moment(db, at)) for key, due, later, at in found if at}


def first_ids(db: Backend, name: str, keys: Sequence[int]) -> list[int]:
    """The id of one waiting row of each of these partitions that has any."""
    first = (
        f"SELECT * FROM (SELECT id FROM {DELIVERIES} {db.ready_index_hint} WHERE subscriber = %s AND "
        f"partition_key = {{:d}} AND {WAITS_IN_PARTITION} ORDER BY ready_at LIMIT 1) r"
    )
    return [
        id
        for chunk in chunks(keys, _PARTS_PER_STATEMENT)
        for (id,) in db.execute(" UNION ALL ".join(map(first.format, chunk)), [name] * len(chunk))
    ]


def partition_keys(db: Backend, name: str, limit: int, after: int | None = None) -> list[int]:
    """The first keys, in their order, of at least the partitions with waiting rows. One lookup a key."""
    if not db.connection.features.supports_partial_indexes:
        return _keys_by_pages(db, name, limit, after)
    start = _after(after)
    first = (
        f"(SELECT partition_key FROM {DELIVERIES} WHERE subscriber = %s AND ready_at IS NOT NULL "
        "AND partition_key {} ORDER BY partition_key LIMIT 1)"
    )
    sql = (
        f"WITH RECURSIVE walk(seen, number) AS (SELECT {first.format(start)}, 1 UNION ALL "
        f"SELECT {first.format('> seen')}, number + 1 FROM walk "
        f"WHERE seen IS NOT NULL AND number < {limit:d}) "
        "SELECT seen FROM walk WHERE seen IS NOT NULL ORDER BY seen"
    )
    return [key for (key,) in db.execute(sql, [name, name])]


def _keys_by_pages(db: Backend, name: str, limit: int, after: int | None) -> list[int]:
    """Reads a few index entries, and goes on behind the last key. MySQL's index has the finished rows too.

    With GROUP BY, MariaDB may read all of the subscriber's rows, whatever the limit.
    """
    keys: list[int] = []
    while len(keys) < limit:
        sql = (
            f"SELECT partition_key, COUNT(*) FROM (SELECT partition_key FROM {DELIVERIES} "
            f"{db.ready_index_hint} WHERE subscriber = %s "
            f"AND partition_key {_after(keys[-1] if keys else after)} "
            f"ORDER BY partition_key LIMIT {_ENTRIES_PER_PAGE}) r GROUP BY partition_key"
        )
        counts = dict(db.execute(sql, [name]))
        keys += sorted(counts)
        if sum(counts.values()) < _ENTRIES_PER_PAGE:
            break
    return keys[:limit]


def _after(key: int | None) -> str:
    return "IS NOT NULL" if key is None else f"> {key:d}"


def _moment(db: Backend, stored: datetime | str) -> datetime:
    moment = datetime.fromisoformat(stored) if isinstance(stored, str) else stored
    return as_utc(moment if db.connection.features.supports_timezones else moment.replace(tzinfo=UTC))
