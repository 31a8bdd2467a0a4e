"""What each known driver offers beyond DB-API. All of it is optional: `DriverAids` itself offers nothing."""

import gc
import select
from contextlib import closing, suppress
from functools import cache
from typing import Any

from django_domain_events.backends import pools

CONNECT_SECONDS = 5


class DriverAids:
    """For a driver that is known only to follow DB-API. No question here costs a round trip.

    The methods that end something are for another thread, and take the `session_id` of an earlier moment.
    """

    #: Connection options that bound the wait for a new connection.
    connect_timeout: dict[str, Any] = {}
    #: Connection options for the manager's own threads, such as those that notice a dead network.
    manager_options: dict[str, Any] = {}
    #: Whether `receive_notifications` works.
    can_listen = False

    def __init__(self, connection: Any) -> None:
        self._alias, self._driver = connection.alias, connection.connection
        self._module: Any = getattr(connection, "Database", None)

    def is_open(self) -> bool:
        """False if the driver knows that the connection is gone."""
        return True

    def in_transaction(self) -> bool:
        """True if the driver knows of a transaction, even one begun in raw SQL."""
        return False

    def session_id(self) -> int | None:
        """The server's number for the session, or a pooler's own. Ask between queries."""
        return None

    def socket_descriptor(self) -> int | None:
        """May raise anything once the connection is closed."""
        return None

    def options(self) -> list[object]:
        """What a handler can set on the driver's connection, and a reset of the session would not undo."""
        return []

    def cancel_query(self, session_id: int | None) -> None:
        """End the query that is running. This may wait for the server."""

    def cancel_holds_the_gil(self) -> bool:
        """Whether a silent server would freeze the whole process in `cancel_query`."""
        return False

    def end_transaction(self, session_id: int | None) -> None:
        """Free the session's locks, where there is no socket to cut. This may wait for the server."""

    def receive_notifications(self, seconds: float) -> list[str]:
        """The payloads that arrive first within that time."""
        raise NotImplementedError


class _Libpq(DriverAids):
    connect_timeout = {"connect_timeout": CONNECT_SECONDS}
    manager_options = {"keepalives_idle": 10, "keepalives_interval": 5, "tcp_user_timeout": 30_000}
    can_listen = True
    # In a transaction, or in a failed one.
    _TRANSACTION_STATES = (2, 3)
    _OPTIONS = ("isolation_level", "read_only", "readonly", "deferrable", "row_factory", "cursor_factory")

    def is_open(self) -> bool:
        return not self._driver.closed

    def session_id(self) -> int:
        return int(self._driver.info.backend_pid)

    def socket_descriptor(self) -> int:
        return int(self._driver.fileno())

    def options(self) -> list[object]:
        return [getattr(self._driver, name, None) for name in self._OPTIONS]


class _Psycopg(_Libpq):
    def in_transaction(self) -> bool:
        # Not through `info`, which is built anew on each read.
        return self._driver.pgconn.transaction_status in self._TRANSACTION_STATES

    def cancel_query(self, session_id: int | None) -> None:
        getattr(self._driver, "cancel_safe", self._driver.cancel)()

    def cancel_holds_the_gil(self) -> bool:
        capabilities = getattr(self._module, "capabilities", None)
        return not (capabilities and capabilities.has_cancel_safe())

    def receive_notifications(self, seconds: float) -> list[str]:
        return [one.payload for one in self._driver.notifies(timeout=seconds, stop_after=1)]


class _Psycopg2(_Libpq):
    def in_transaction(self) -> bool:
        return self._driver.info.transaction_status in self._TRANSACTION_STATES

    def cancel_query(self, session_id: int | None) -> None:
        self._driver.cancel()

    def cancel_holds_the_gil(self) -> bool:
        return True

    def receive_notifications(self, seconds: float) -> list[str]:
        driver = self._driver
        # The driver collects notifications in a list, also during queries, so some may be there already.
        select.select([driver], [], [], 0 if driver.notifies else seconds)
        driver.poll()
        received, driver.notifies = driver.notifies, []
        return [one.payload for one in received]


class _MySQLProtocol(DriverAids):
    def cancel_query(self, session_id: int | None) -> None:
        self._kill("QUERY", session_id)

    def _kill(self, what: str, session_id: int | None) -> None:
        with closing(pools.unpooled_connection(self._alias)) as killer, killer.cursor() as cursor:
            cursor.execute(f"KILL {what} {session_id:d}")


class _MySQLClient(_MySQLProtocol):
    connect_timeout = {"connect_timeout": CONNECT_SECONDS}
    manager_options = {"read_timeout": 60, "write_timeout": 60}

    def is_open(self) -> bool:
        return bool(self._driver.open)

    def session_id(self) -> int:
        return int(self._driver.thread_id())

    def socket_descriptor(self) -> int:
        return int(self._driver.fileno())


class _PyMySQL(_MySQLClient):
    def socket_descriptor(self) -> int:
        return int(self._driver._sock.fileno())


class _MySQLConnector(_MySQLProtocol):
    """It gets no timeouts, since some of its releases apply `connect_timeout` to every query as well."""

    # Under DEBUG, its back end turns the server's warnings into errors.
    manager_options = {"raise_on_warnings": False}

    def in_transaction(self) -> bool:
        return bool(self._driver.in_transaction)

    def session_id(self) -> int | None:
        id: int | None = self._driver.connection_id
        return id

    def socket_descriptor(self) -> int | None:
        # The C extension keeps its socket to itself.
        stream = getattr(self._driver, "_socket", None)
        return int(stream.sock.fileno()) if stream else None

    def end_transaction(self, session_id: int | None) -> None:
        self._kill("CONNECTION", session_id)


class _SQLite(DriverAids):
    def is_open(self) -> bool:
        try:
            return bool(self._driver.total_changes >= 0)
        except self._module.ProgrammingError:
            return False

    def in_transaction(self) -> bool:
        return bool(self._driver.in_transaction)

    def cancel_query(self, session_id: int | None) -> None:
        self._driver.interrupt()

    def end_transaction(self, session_id: int | None) -> None:
        # Closing the connection under a running statement can crash, so this only rolls back. After an
        # interruption, SQLite refuses even that for as long as some cursor has rows left.
        for cursor in gc.get_referrers(self._driver) if self.in_transaction() else ():
            if isinstance(cursor, self._module.Cursor):
                with suppress(self._module.Error):
                    cursor.close()
        self._driver.rollback()


_BY_PACKAGE: dict[str, type[DriverAids]] = {
    "psycopg": _Psycopg,
    "psycopg2": _Psycopg2,
    "MySQLdb": _MySQLClient,
    "pymysql": _PyMySQL,
    "mysql": _MySQLConnector,
    "sqlite3": _SQLite,
    "pysqlite3": _SQLite,
}


def aids_for(connection: Any) -> DriverAids:
    """For the session that this Django connection has now."""
    # Not type(), since the proxies of tracing libraries give the driver's class here.
    return _aids_class(connection.connection.__class__)(connection)


def aids_before_connecting(connection: Any) -> type[DriverAids]:
    module = getattr(getattr(connection, "Database", None), "__name__", "")
    return _BY_PACKAGE.get(module.partition(".")[0], DriverAids)


@cache
def _aids_class(kind: type) -> type[DriverAids]:
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((_BY_PACKAGE[name] for name in packages if name in _BY_PACKAGE), DriverAids)
