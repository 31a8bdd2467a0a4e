"""SQLite has one host, so Python's clock serves, and one writer, so the write lock is the only lock."""

import json
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime, timedelta
from typing import Any

from django.db import transaction

from django_domain_events import clocks
from django_domain_events.backends.base import IDLE_LIMIT
from django_domain_events.backends.portable import PortableBackend
from django_domain_events.backends.rows import (
    DELIVERIES,
    SCHEDULES,
    STATES,
    TURNS,
    WAKEUPS,
    ClaimRequest,
    ClaimResult,
    NextDue,
)
from django_domain_events.backends.write_queue import Turn, WriteQueue

_NEXT_DUE = (
    f"(SELECT due_at FROM {DELIVERIES} WHERE subscriber = n.value AND suspect = {{}} "
    "AND due_at IS NOT NULL ORDER BY due_at LIMIT 1)"
)
_POLL = (
    "SELECT n.value, s.paused, "
    f"{_NEXT_DUE.format(0)} || '+00:00', {_NEXT_DUE.format(1)} || '+00:00', "
    f"EXISTS (SELECT 1 FROM {TURNS} WHERE subscriber = n.value), "
    f"(SELECT MIN(ready_at) FROM {WAKEUPS} WHERE subscriber = n.value) || '+00:00', "
    "s.held_until || '+00:00', s.breaker_open_until || '+00:00', "
    f"(SELECT datetime(MIN(due_at), 'unixepoch') FROM {SCHEDULES}) || '+00:00' "
    f"FROM json_each(%s) n LEFT JOIN {STATES} s ON s.name = n.value"
)
# Short waits for the write lock keep the manager's own threads responsive. They try again by themselves.
_OWN_WAIT_SECONDS, _HANDLER_WAIT_SECONDS = 1, 60


class SQLiteBackend(PortableBackend):
    lock_clause = ""
    json_items = "json_each(%s)"
    byte_length = "length(CAST({} AS BLOB))"

    def __init__(self, alias: str) -> None:
        super().__init__(alias)
        self._queue = WriteQueue()
        # Only a manager writes without pause. Any other process leaves the lock free by itself.
        self._is_manager = False

    def use_own_connection(self) -> None:
        super().use_own_connection()
        self._is_manager = True

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._writing_in_turn():
            yield

    def claim(self, request: ClaimRequest, limit: int) -> ClaimResult:
        with self._writing_in_turn() as turn:
            # Gaps would slow a plain backlog down by a quarter, and it is soon over without them.
            turn.counts = False
            return super().claim(request, limit)

    @contextmanager
    def _writing_in_turn(self) -> Iterator[Turn]:
        connection, owner = self.connection, f"thread {threading.current_thread().name}"
        queues = IDLE_LIMIT in connection.settings_dict and not connection.in_atomic_block
        waiting = self._queue.turn(owner, _OWN_WAIT_SECONDS) if queues else nullcontext(Turn())
        with waiting as turn, super().writing():
            self.begin_writing()
            if queues:
                turn.confirm()
                transaction.on_commit(turn.end, self.alias)
            yield turn

    def begin_writing(self) -> None:
        # A transaction that reads first fails at once on meeting a writer. One that writes first waits.
        if self.connection.transaction_mode not in ("IMMEDIATE", "EXCLUSIVE"):
            self.execute(f"UPDATE {STATES} SET paused = paused WHERE 0")

    def turn_to_write(
        self, subscriber: str, on_wait: Callable[[float], None]
    ) -> AbstractContextManager[Turn]:
        if self._is_manager and not self.connection.in_atomic_block:
            return self._queue.turn(subscriber, _HANDLER_WAIT_SECONDS, on_wait)
        return super().turn_to_write(subscriber, on_wait)

    def add_stats(self, rows: Sequence[Sequence[Any]]) -> None:
        # A lone statement would wait outside the queue.
        with self.writing():
            super().add_stats(rows)

    def now(self) -> datetime:
        return clocks.now()

    def poll(self, names: Sequence[str]) -> list[NextDue]:
        rows = self.execute(_POLL, [json.dumps(list(names))])
        now = self.now()

        def until(moment: str | None) -> float | None:
            return (datetime.fromisoformat(moment) - now).total_seconds() if moment else None

        return [
            NextDue(
                name,
                bool(paused),
                until(due),
                until(suspect),
                bool(turns),
                until(wakeup),
                until(hold),
                until(probe),
                until(tick),
            )
            for name, paused, due, suspect, turns, wakeup, hold, probe, tick in rows
        ]

    def listen(self) -> "_DataVersionListener":
        return _DataVersionListener(self)

    def manager_options(self, options: dict[str, Any]) -> dict[str, Any]:
        return {**options, "timeout": _OWN_WAIT_SECONDS}

    def fence(self) -> AbstractContextManager[Any]:
        return transaction.atomic(self.alias)

    def advice(self) -> list[str]:
        options = self.connection.settings_dict["OPTIONS"]
        wanted = []
        if str(options.get("transaction_mode")).upper() not in ("IMMEDIATE", "EXCLUSIVE"):
            wanted.append('"transaction_mode": "IMMEDIATE"')
        if not re.search(r"journal_mode\s*=\s*['\"]?wal", options.get("init_command", ""), re.IGNORECASE):
            wanted.append('"init_command": "PRAGMA journal_mode=WAL"')
        if not wanted:
            return []
        return [
            f'Add {" and ".join(wanted)} to DATABASES["{self.alias}"]["OPTIONS"]. Otherwise a second writer, '
            'such as the manager, can make your views fail with "database is locked".'
        ]

    def _time_in(self, seconds: float) -> tuple[str, list[Any]]:
        return "%s", [self.timestamp(self.now() + timedelta(seconds=seconds))]

    def _update_each(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        assignments = ", ".join(f"`{column}` = %s" for column in columns)
        with self.connection.cursor() as cursor:
            sql = f"UPDATE {table} SET {assignments} WHERE id = %s"
            cursor.executemany(sql, [(*values, id) for id, *values in rows])

    def _insert_rows(self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> int:
        sql = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join(['%s'] * len(columns))})"
        with self.connection.cursor() as cursor:
            if len(rows) == 1:
                cursor.execute(sql, rows[0])
            else:
                cursor.executemany(sql, rows)
            return int(cursor.lastrowid or 0)


class _DataVersionListener:
    """`PRAGMA data_version` changes when another connection commits, and costs next to nothing."""

    INTERVAL = 0.02

    def __init__(self, database: SQLiteBackend) -> None:
        self._database = database
        self._version = self._read()

    def wait(self, seconds: float) -> list[str] | None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(self.INTERVAL)
            previous, self._version = self._version, self._read()
            if self._version != previous:
                return []
        return None

    def _read(self) -> list[Any]:
        return self._database.execute("PRAGMA data_version")
