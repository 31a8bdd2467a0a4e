"""How a migration waits for a table without holding up running code.

While a statement queues for a table's lock, every later statement on that table queues behind it. So one
long transaction would stop all publishers. A migration therefore queues only briefly, and tries again.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import DatabaseError, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from django_domain_events import clocks

logger = logging.getLogger("django_domain_events")

_POLL_SECONDS, _WARN_AFTER_SECONDS = 0.02, 5

_FIRST_QUEUE_MS, _LONGEST_QUEUE_MS = 50, 1600
_LOCK_NOT_AVAILABLE = "55P03"
# Leaves out vacuum, which gives way by itself, and those that wait for us, which would never end.
_USERS = """
SELECT virtualtransaction, pid FROM pg_locks
WHERE relation = %s::regclass AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND granted AND mode NOT IN ('ShareUpdateExclusiveLock', 'SIReadLock')
    AND pid IS DISTINCT FROM pg_backend_pid() AND pg_backend_pid() <> ALL(pg_blocking_pids(coalesce(pid, 0)))
"""

_LOCK_WAIT_TIMEOUT, _DEADLOCK, _ACCESS_DENIED = 1205, 1213, 1044
_REPEAT_AFTER_SECONDS, _POLLING_SECONDS = 3, 30
_SET_TIMEOUTS = "SET SESSION lock_wait_timeout = %s, innodb_lock_wait_timeout = %s"


def lock_on_postgresql(connection: BaseDatabaseWrapper, table: str) -> None:
    """Lock the table until the current transaction ends."""
    table, milliseconds = connection.ops.quote_name(table), _FIRST_QUEUE_MS
    with connection.cursor() as cursor:
        while True:
            _wait_for_present_users(cursor, table)
            try:
                with transaction.atomic(connection.alias):
                    _queue_for_lock(cursor, table, milliseconds)
                return
            except DatabaseError as error:
                if postgresql_state(error) != _LOCK_NOT_AVAILABLE:
                    raise
            # If transactions always overlap, getting the lock means queueing for as long as they take.
            milliseconds = min(2 * milliseconds, _LONGEST_QUEUE_MS)


def _wait_for_present_users(cursor: Any, table: str) -> None:
    def users() -> set[tuple[str, int]]:
        cursor.execute(_USERS, [table])
        return set(cursor.fetchall())

    present, warn_at = users(), clocks.monotonic() + _WARN_AFTER_SECONDS
    while present:
        if clocks.monotonic() >= warn_at:
            warn_at = float("inf")
            pids = ", ".join(sorted(str(pid) for _, pid in present))
            logger.warning(
                "The migration waits for transactions that use %s. Server processes: %s", table, pids
            )
        time.sleep(_POLL_SECONDS)
        present &= users()


def _queue_for_lock(cursor: Any, table: str, milliseconds: int) -> None:
    # Autovacuum gives way only to one who has waited for a second. Waiting for this weaker lock stops nobody.
    cursor.execute(f"LOCK TABLE {table} IN SHARE UPDATE EXCLUSIVE MODE")
    cursor.execute("SHOW lock_timeout")
    [usual] = cursor.fetchone()
    cursor.execute(f"SET LOCAL lock_timeout = {milliseconds}")
    cursor.execute(f"LOCK TABLE {table} IN ACCESS EXCLUSIVE MODE")
    cursor.execute("SELECT set_config('lock_timeout', %s, true)", [usual])


def postgresql_state(error: DatabaseError) -> str | None:
    return getattr(error.__cause__, "sqlstate", None) or getattr(error.__cause__, "pgcode", None)


@contextmanager
def queueing_briefly_on_mysql(connection: BaseDatabaseWrapper) -> Iterator[None]:
    """Each statement in the block waits a second for a lock, which is the least, and is repeated later."""

    def repeat(execute: Callable[..., Any], sql: str, *arguments: Any) -> Any:
        while True:
            try:
                return execute(sql, *arguments)
            except DatabaseError as error:
                if error.args[0] not in (_LOCK_WAIT_TIMEOUT, _DEADLOCK):
                    raise
            logger.warning("A transaction is in the migration's way, so it will try again: %s", sql)
            time.sleep(_REPEAT_AFTER_SECONDS)

    with _timeouts_of_a_second(connection), connection.execute_wrapper(repeat):
        yield


@contextmanager
def locked_on_mariadb(connection: BaseDatabaseWrapper, tables: Sequence[str]) -> Iterator[None]:
    """Lock all the tables at once, unless the account may not lock tables."""
    sql = "LOCK TABLES " + ", ".join(f"{connection.ops.quote_name(table)} WRITE" for table in tables)
    with connection.cursor() as cursor:
        with _timeouts_of_a_second(connection):
            _poll_for_lock(cursor, sql)
        try:
            yield
        finally:
            cursor.execute("UNLOCK TABLES")


def _poll_for_lock(cursor: Any, sql: str) -> None:
    # Waiting for one table while holding another can deadlock a publisher. So poll for a moment when all are
    # free, and queue only now and then, in case no such moment comes.
    queue_at = clocks.monotonic() + _POLLING_SECONDS
    while True:
        if queues := clocks.monotonic() >= queue_at:
            queue_at = clocks.monotonic() + _POLLING_SECONDS
            logger.warning("Transactions are in the migration's way, so it is still trying: %s", sql)
        try:
            cursor.execute(sql if queues else f"{sql} NOWAIT")
            return
        except DatabaseError as error:
            if error.args[0] == _ACCESS_DENIED:
                return
            if error.args[0] not in (_LOCK_WAIT_TIMEOUT, _DEADLOCK):
                raise
        time.sleep(_POLL_SECONDS)


@contextmanager
def _timeouts_of_a_second(connection: BaseDatabaseWrapper) -> Iterator[None]:
    with connection.cursor() as cursor:
        cursor.execute("SELECT @@lock_wait_timeout, @@innodb_lock_wait_timeout")
        usual = cursor.fetchone()
        cursor.execute(_SET_TIMEOUTS, [1, 1])
        try:
            yield
        finally:
            cursor.execute(_SET_TIMEOUTS, usual)
