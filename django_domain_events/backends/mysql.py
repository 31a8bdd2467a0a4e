"""MySQL and MariaDB."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from django.db import transaction

from django_domain_events.backends.base import chunks
from django_domain_events.backends.portable import PortableBackend
from django_domain_events.backends.rows import (
    DELIVERIES,
    EVENTS,
    SCHEDULES,
    STATES,
    STATS,
    TURNS,
    WAKEUPS,
    Cursor,
    NextDue,
)
from django_domain_events.models import Event
from django_domain_events.models.bookkeeping import SubscriberStats
from django_domain_events.models.fields import exact_collation, is_mariadb

# NOW() is in the session's zone, which Django does not set.
_NOW = "UTC_TIMESTAMP(6)"
# One row for each name, which is a constant here: a correlated subquery would walk the finished rows' NULLs.
_POLLED_NAME = (
    "SELECT {number:d} AS number, CONVERT(%s USING utf8mb4) COLLATE {collation} AS name, "
    f"MIN(due_at) AS due_at FROM {DELIVERIES} WHERE subscriber = %s AND suspect = 0"
)
_EPOCH = f"TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {_NOW}) / 1e6"
_SECONDS_UNTIL = f"TIMESTAMPDIFF(MICROSECOND, {_NOW}, {{}}) / 1e6".format
# Few finished rows are suspects, so here those NULLs cost little.
_FIRST_SUSPECT = (
    f"(SELECT due_at FROM {DELIVERIES} FORCE INDEX (domain_events_delivery_due) WHERE subscriber = n.name "
    "AND suspect = 1 AND due_at IS NOT NULL ORDER BY subscriber, suspect, due_at LIMIT 1)"
)
_FIRST_WAKEUP = (
    f"(SELECT ready_at FROM {WAKEUPS} FORCE INDEX (domain_events_wakeup_due) "
    "WHERE subscriber = n.name ORDER BY subscriber, ready_at LIMIT 1)"
)
# All else is written once for all names, since the server takes longer to plan a subquery than to run it.
_POLL = f"""
SELECT n.number, s.paused, {_SECONDS_UNTIL("n.due_at")}, {_SECONDS_UNTIL(_FIRST_SUSPECT)},
    (SELECT 1 FROM {TURNS} WHERE subscriber = n.name LIMIT 1), {_SECONDS_UNTIL(_FIRST_WAKEUP)},
    {_SECONDS_UNTIL("s.held_until")}, {_SECONDS_UNTIL("s.breaker_open_until")},
    (SELECT MIN(due_at) FROM {SCHEDULES}) - {_EPOCH}, {_EPOCH}
FROM ({{names}}) n LEFT JOIN {STATES} s ON s.name = n.name
"""


class MySQLBackend(PortableBackend):
    share_lock_clause = "LOCK IN SHARE MODE"
    due_index_hint = "FORCE INDEX (domain_events_delivery_due)"
    ready_index_hint = "FORCE INDEX (domain_events_delivery_ready)"
    primary_key_hint = "FORCE INDEX (PRIMARY)"
    wakeup_index_hint = "FORCE INDEX (domain_events_wakeup_due)"
    now_sql, moment_sql = _NOW, "TIMESTAMP '{:%Y-%m-%d %H:%M:%S.%f}'"

    @property
    def sorts_uuids_as_text(self) -> bool:
        # MariaDB's UUID type sorts some versions of UUID by their last group.
        return not self.connection.features.has_native_uuid_field

    def can_store_uuid(self, value: UUID) -> bool:
        # MariaDB's UUID type refuses these bits in the places of the version and the variant.
        is_unusual = value.bytes[6] >= 0x80 and 0 < value.bytes[8] <= 0x80
        return not (is_unusual and self.connection.features.has_native_uuid_field)

    def now(self) -> datetime:
        now: datetime = self.execute(f"SELECT {_NOW}")[0][0]
        return now.replace(tzinfo=UTC)

    def find_duplicate(self, hashes: Sequence[UUID]) -> Event | None:
        # Under REPEATABLE READ only a locking read sees what a racing publisher has just committed.
        marks = ", ".join(["%s"] * len(hashes))
        sql = f"SELECT * FROM {EVENTS} WHERE idempotency_hash IN ({marks}) {self.share_lock_clause}"
        return next(iter(self.events.raw(sql, [hash.hex for hash in hashes])), None)

    def poll(self, names: Sequence[str]) -> list[NextDue]:
        if not names:
            return []
        collation = exact_collation(self.connection)
        parts = [_POLLED_NAME.format(number=number, collation=collation) for number in range(len(names))]
        parameters = [name for name in names for _ in range(2)]
        rows = self.execute(_POLL.format(names=" UNION ALL ".join(parts)), parameters)
        now = datetime.fromtimestamp(rows[0][-1], UTC)
        return [_next_due(names[number], row, now) for number, *row, _ in sorted(rows)]

    def manager_options(self, options: dict[str, Any]) -> dict[str, Any]:
        # REPEATABLE READ's gap locks would make publishers wait for claims, and deadlock with them.
        return {**options, "isolation_level": "read committed"}

    def fence(self) -> AbstractContextManager[Any]:
        return transaction.atomic(self.alias)

    def unsupported_reason(self) -> str | None:
        if self.connection.features.has_select_for_update_skip_locked:
            return None
        return "it has no SKIP LOCKED. Upgrade to MariaDB 10.6 or later."

    def _would_begin_too_strictly(self) -> bool:
        connection = self.connection
        return bool(connection.get_autocommit() and connection.isolation_level != "read committed")

    def _limit_idleness(self, seconds: int) -> None:
        if is_mariadb(self.connection):
            self.execute(f"SET SESSION idle_transaction_timeout = {seconds:d}")

    def _stats_upsert(self) -> str:
        # MySQL warns of VALUES() since it has row aliases, and a driver may raise its warnings.
        has_aliases = not is_mariadb(self.connection) and self.connection.mysql_version >= (8, 0, 19)
        alias, new = ("AS new ", "new.{}") if has_aliases else ("", "VALUES({})")
        sums = ", ".join(f"{name} = {STATS}.{name} + {new.format(name)}" for name in SubscriberStats.COUNTERS)
        return f"{alias}ON DUPLICATE KEY UPDATE {sums}"

    def _delete_sql(self, table: str, ids: Sequence[int]) -> str:
        chosen = " UNION ALL ".join(f"SELECT {id:d} AS id" for id in ids)
        return f"DELETE {table} FROM {_joined_by_id(chosen, table)}"

    def _update_each(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        first = "SELECT " + ", ".join(f"%s AS `{column}`" for column in ("id", *columns))
        chosen = first + f" UNION ALL SELECT %s{', %s' * len(columns)}" * (len(rows) - 1)
        assignments = ", ".join(f"{table}.`{column}` = chosen.`{column}`" for column in columns)
        sql = f"UPDATE {_joined_by_id(chosen, table)} SET {assignments}"
        self.execute(sql, [value for row in rows for value in row])

    def _time_in(self, seconds: float) -> tuple[str, list[Any]]:
        return f"{_NOW} + INTERVAL %s MICROSECOND", [round(seconds * 1e6)]

    def _insert_rows(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> int:
        marks = f"({', '.join(['%s'] * len(columns))})"
        with self.connection.cursor() as cursor:
            for chunk in chunks(rows, 3000):
                cursor.execute(
                    f"INSERT INTO {table} ({', '.join(columns)}) VALUES {', '.join([marks] * len(chunk))}",
                    [value for row in chunk for value in row],
                )
            return int(cursor.lastrowid)


def _next_due(name: str, row: Sequence[Any], now: datetime) -> NextDue:
    paused, due_in, suspect_due_in, has_turns, wakeup_in, *others = row
    cursor = Cursor.before(now, due_in, wakeup_in)
    return NextDue._make(
        (name, bool(paused), due_in, suspect_due_in, bool(has_turns), wakeup_in, *others, 0, cursor)
    )


def _joined_by_id(chosen: str, table: str) -> str:
    """Joins the rows of the query `chosen` to the table's.

    Given a list of ids, MySQL may scan the table, even with the index forced, and then waits at each row
    that a publisher has locked. This join makes it look the rows up.
    """
    return f"({chosen}) chosen STRAIGHT_JOIN {table} FORCE INDEX (PRIMARY) ON {table}.id = chosen.id"
