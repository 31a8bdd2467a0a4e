"""Gets a thread of the manager's own off a server that has gone silent, or has turned read-only.

Neither raises an error by itself. A silent server keeps the thread waiting for ever, and a read-only one
answers each poll with nothing.
"""

import logging
import math
import threading
import time
from contextlib import suppress
from typing import Any

from django.db import OperationalError, connections
from django.db.backends.signals import connection_created
from django.db.utils import DatabaseErrorWrapper

from django_domain_events.backends import drivers, errors
from django_domain_events.backends.base import Backend
from django_domain_events.backends.connection_care import health, sessions
from django_domain_events.backends.connection_care.patience import Patience, usual_seconds
from django_domain_events.backends.connection_care.sockets import ConnectionSocket

logger = logging.getLogger("django_domain_events")

_this_thread = threading.local()


class ReadOnlyServer(OperationalError):
    """The events' database takes no writes on this connection."""


def found_read_only(error: BaseException) -> bool:
    return isinstance(error, ReadOnlyServer) or errors.means_read_only(error)


class ConnectionWatch:
    """Watches the connections of one thread, on every alias.

    That thread calls `attach` first, and `before_step` and `after_error` around its work. Another thread
    calls `cut_if_silent` about twice a second.
    """

    # What has befallen one connection has probably befallen all. So when any watch of this process finds a
    # bad one, all that were opened before that moment are replaced.
    _distrusted_until = -math.inf

    def __init__(self, name: str, db: Backend, patience: Patience) -> None:
        #: When the thread last began a step, or began or ended a call to a driver.
        self.progress_at = time.monotonic()
        self._name, self._db, self.patience = name, db, patience
        self._connections: list[_WatchedConnection] = []
        # The calls under way, innermost last. Django nests them while it connects.
        self._calls: list[_WatchedConnection] = []
        self._lock = threading.Lock()
        self._checked_at = -math.inf
        # The other thread's notes: the progress that it saw last, and the progress at which it last cut.
        self._seen_at = self._cut_at = -math.inf

    def attach(self) -> None:
        self._db.use_own_connection()
        # Another alias is added when it connects. It may never be used, or lack its driver.
        _this_thread.watch = self
        self.add(self._db.connection)

    def add(self, connection: Any) -> None:
        watched = _WatchedConnection(connection, self, holds_events=connection.alias == self._db.alias)
        connection.wrap_database_errors = watched
        with self._lock:
            self._connections.append(watched)

    def before_step(self) -> None:
        """Drop distrusted connections, and now and then ask the server if it still takes writes."""
        now = self.progress_at = time.monotonic()
        self.patience.reset_if_unneeded()
        if self.has_distrusted_connection():
            drivers.disconnect_all()
        if now - self._checked_at >= usual_seconds():
            self._checked_at = now
            if self._db.connection.connection is not None and health.is_read_only(self._db.connection):
                self._distrust_all()
                raise ReadOnlyServer("The server has become read-only.")

    def after_error(self, error: BaseException) -> None:
        if errors.means_read_only(error):
            self._distrust_all()
        drivers.disconnect_all()

    def seconds_until_check(self) -> float:
        """An idle thread should call `before_step` by then, or it would not notice a bad connection."""
        connection = self._db.connection
        if connection.connection is None or not health.has_server(connection):
            return math.inf
        return self._checked_at + usual_seconds() - time.monotonic()

    def has_distrusted_connection(self) -> bool:
        return any(one.is_open and self._is_distrusted(one) for one in self._connections)

    def cut_if_silent(self) -> float:
        """Returns the seconds for which the thread has stood still beyond the help of a cut."""
        with self._lock:
            since, waiting_on = self.progress_at, self._calls[-1] if self._calls else None
        # It must be seen standing still twice. After a freeze or a held GIL, its answer may be there already.
        seen_before, self._seen_at = self._seen_at == since, since
        if not seen_before:
            return 0
        now = time.monotonic()
        if self._cut_at >= since:
            return now - self._cut_at
        if waiting_on is None:
            return now - since
        if not waiting_on.socket.can_be_cut:
            # SQLite has no network to go silent, so its statement is only slow.
            return 0 if waiting_on.wrapper.vendor == "sqlite" else now - since
        is_known = self._is_distrusted(waiting_on)
        if now - since > (usual_seconds() if is_known else self.patience.seconds):
            self._cut_at = now
            self.patience.double()
            if not is_known:
                self._distrust_all()
                message = "Database %r has not answered the manager's %s for %.1f s. Reconnecting."
                logger.warning(message, waiting_on.wrapper.alias, self._name, now - since)
            waiting_on.cut()
        return 0

    def abandon(self) -> None:
        """Free the locks of a thread that hangs in other code. If it ever goes on, its transaction fails."""
        with self._lock:
            for one in self._connections:
                if (
                    not one.socket.cut()
                    and one.wrapper.vendor == "sqlite"
                    and one.is_open
                    and not self._calls
                ):
                    with suppress(Exception):
                        one.wrapper.connection.rollback()
                        one.wrapper.connection.close()

    def call_began(self, connection: "_WatchedConnection") -> None:
        with self._lock:
            self._calls.append(connection)
            self.progress_at = time.monotonic()

    def call_ended(self) -> None:
        with self._lock:
            self._calls.pop()
            began_at, self.progress_at = self.progress_at, time.monotonic()
        self.patience.note_wait(self.progress_at - began_at)

    def _is_distrusted(self, connection: "_WatchedConnection") -> bool:
        return connection.opened_at <= ConnectionWatch._distrusted_until

    def _distrust_all(self) -> None:
        ConnectionWatch._distrusted_until = time.monotonic()


class _WatchedConnection(DatabaseErrorWrapper):
    """Takes the place of a connection's `wrap_database_errors`.

    Django enters that around every call to the driver. An execute wrapper would miss connects and commits.
    """

    wrapper: Any

    def __init__(self, connection: Any, watch: ConnectionWatch, *, holds_events: bool) -> None:
        super().__init__(connection)
        self._watch, self._holds_events = watch, holds_events
        self._session: sessions.Session | None = None
        self._cut_session: sessions.Session | None = None
        self._note_driver()

    def __enter__(self) -> None:
        if self.wrapper.connection is not self._driver:
            self._note_driver()
        self._watch.call_began(self)

    def __exit__(self, *exc_info: Any) -> None:
        self._watch.call_ended()
        super().__exit__(*exc_info)

    @property
    def is_open(self) -> bool:
        return self.wrapper.connection is not None

    def cut(self) -> None:
        self._cut_session = self._session or self._cut_session
        self.socket.cut()

    def connected(self) -> None:
        if not self._holds_events:
            return
        # A server that had nothing to do was not slow: the request or its answer was lost.
        if self._cut_session and sessions.end(self.wrapper, self._cut_session) == "idle":
            self._watch.patience.halve()
        self._cut_session = None
        if health.is_read_only(self.wrapper):
            raise ReadOnlyServer("The server is read-only.")
        self._session = sessions.identify(self.wrapper)

    def _note_driver(self) -> None:
        self._driver, self._session = self.wrapper.connection, None
        self.socket, self.opened_at = ConnectionSocket(self.wrapper), time.monotonic()


def _on_connection_created(connection: Any, **_: Any) -> None:
    if isinstance(watched := connection.wrap_database_errors, _WatchedConnection):
        watched.connected()
    elif hasattr(_this_thread, "watch") and connection in connections.all(initialized_only=True):
        _this_thread.watch.add(connection)


connection_created.connect(_on_connection_created)
