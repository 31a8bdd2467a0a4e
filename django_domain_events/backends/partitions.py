"""Reads the deliveries that wait in partitions, with one index lookup for each partition."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from django_domain_events.backends.base import Backend, chunks, id_list
from django_domain_events.backends.rows import DELIVERIES, Candidate, ClaimRequest

# SQLite allows 500 parts in a compound statement. Fewer also let a claim stop soon after it is full.
_PARTS_PER_STATEMENT = 50

#: Before any due time. MySQL's times begin here.
LONG_AGO = datetime(1000, 1, 1, tzinfo=UTC)

#: `DeliveryQuerySet._in_partitions`, as SQL.
WAITS_IN_PARTITION = "ready_at IS NOT NULL AND due_at IS NULL AND finished_at IS NULL"


def lock_ready(
    db: Backend,
    request: ClaimRequest,
    quotas: Mapping[int, int],
    limit: int,
    now: datetime,
    *,
    since: datetime | None = None,
    from_newest: bool = False,
) -> list[Candidate]:
    """Up to its quota of each partition's first due rows, or else of its last, until there are `limit` rows.

    They come partition by partition, and within each the longest due comes first. With `since`, it skips the
    rows that came due before then.
    """
    columns, direction = db.candidate_columns(request), "DESC" if from_newest else ""
    parameters = [request.name, db.timestamp(since or LONG_AGO), db.timestamp(now)]

    def first(key: object, count: object) -> str:
        return f"{_due_in_partition(db, columns, key, direction)} LIMIT {count} {db.lock_clause}"

    rows: list[Any] = []
    if db.has_lateral_joins:
        listed = (
            f"unnest('{{{id_list(list(quotas))}}}'::bigint[], '{{{id_list(list(quotas.values()))}}}'::int[])"
        )
        sql = (
            f"SELECT r.* FROM {listed} p(key, quota), LATERAL ({first('p.key', 'p.quota')}) r LIMIT {limit:d}"
        )
        rows = db.execute(sql, parameters)
    else:
        left = list(quotas.items())
        while left and len(rows) < limit:
            count = _enough_to_fill([quota for _, quota in left[:_PARTS_PER_STATEMENT]], limit - len(rows))
            # Once some partitions have had fewer rows than their quota, others probably have too.
            count = _PARTS_PER_STATEMENT if len(left) < len(quotas) else count
            parts = [f"SELECT * FROM ({first(key, quota)}) r" for key, quota in left[:count]]
            rows += db.execute(" UNION ALL ".join(parts), parameters * len(parts))
            del left[:count]
    found = db.candidates(rows[:limit])
    return found[::-1] if from_newest else found


def with_due_rows(
    db: Backend, name: str, keys: Sequence[int], now: datetime, since: datetime | None = None
) -> set[int]:
    """Those of these partitions that have a due delivery, whether someone has locked it or not."""
    parameters = [name, db.timestamp(since or LONG_AGO), db.timestamp(now)]
    if db.json_items and keys:
        # With EXISTS, the planner might prefer one pass over the whole backlog.
        first = _due_in_partition(db, "d.id", "CAST(p.value AS bigint)")
        sql = f"SELECT p.value FROM {db.json_items} p WHERE ({first} LIMIT 1) IS NOT NULL"
        return {int(key) for (key,) in db.execute(sql, [json.dumps(list(keys)), *parameters])}
    found: set[int] = set()
    for chunk in chunks(keys, _PARTS_PER_STATEMENT):
        parts = [f"({_due_in_partition(db, 'd.partition_key', key)} LIMIT 1)" for key in chunk]
        found.update(key for (key,) in db.execute(" UNION ALL ".join(parts), parameters * len(parts)))
    return found


def rows_by_key_sql(db: Backend, table: str, columns: str, keys: Sequence[int]) -> str:
    """Reads these partitions' rows from a table that has one each at most. Takes a stored name."""
    select = f"SELECT {columns} FROM {table} WHERE subscriber = %s AND partition_key"
    if not db.has_lateral_joins:
        return f"{select} IN ({id_list(keys)})"
    # Given a list, PostgreSQL would read all the subscriber's rows and filter them. The order keeps it
    # from an index that has only the subscriber.
    own = f"{select} BETWEEN p.key AND p.key ORDER BY partition_key LIMIT 1"
    return f"SELECT r.* FROM unnest('{{{id_list(keys)}}}'::bigint[]) p(key), LATERAL ({own}) r"


def _due_in_partition(db: Backend, columns: str, key: object, direction: str = "") -> str:
    """Takes a stored name, and the earliest and the latest due time, as parameters."""
    return (
        f"SELECT {columns} FROM {DELIVERIES} d {db.ready_index_hint} "
        f"WHERE d.subscriber = %s AND d.partition_key = {key} AND d.ready_at BETWEEN %s AND %s "
        f"AND {WAITS_IN_PARTITION} ORDER BY d.ready_at {direction}, d.id {direction}"
    )


def _enough_to_fill(quotas: Sequence[int], rows: int) -> int:
    """How many of these quotas it takes to reach that many rows."""
    for count, quota in enumerate(quotas, start=1):
        if (rows := rows - quota) <= 0:
            return count
    return len(quotas)
