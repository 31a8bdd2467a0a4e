"""One open connection of a handler's, and all that the app itself asks of it. Nothing here waits for ever."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django_domain_events.backends import drivers, pools
from django_domain_events.backends.connection_care import health, resetting, silence
from django_domain_events.backends.connection_care.sockets import ConnectionSocket
from django_domain_events.backends.connection_care.statements import Sample, StatementSampler
from django_domain_events.backends.driver_aids import aids_for
from django_domain_events.handling.reporting import warn_rarely

# For the app's own statements, which take a server no time.
_ANSWER_SECONDS = 2.0
# For an answer that the server has sent, until the thread that waits for it has had its turn.
_ARRIVAL_SECONDS = 0.25


class HandlerSession:
    """Make it on the thread that has just connected. `connection` is Django's wrapper."""

    def __init__(self, connection: Any, parameters: dict[str, Any], *, holds_events: bool) -> None:
        self.connection, self.parameters, self.holds_events = connection, parameters, holds_events
        self.thread = threading.current_thread()
        self.statements = StatementSampler(connection)
        self.is_pooled = bool(pools.size(connection))
        #: Whether a reset would make it as good as new. Known after `release_locks`.
        self.can_be_reset = False
        self.has_timed_out = False
        self._driver, self._aids = connection.connection, aids_for(connection)
        self._id, self._driver_options = self._aids.session_id(), self._aids.options()
        self._socket = ConnectionSocket(connection)
        self._answer_by = math.inf
        self._last_sample: Sample | None = None
        if self.is_pooled:
            # A handler may close the connection itself, which hands the session to the pool's next taker.
            connection._close = self._return_to_pool

    @property
    def is_current(self) -> bool:
        """False once its wrapper has closed it. It may be somebody else's by then, through a pool."""
        return self.connection.connection is self._driver

    @property
    def is_open(self) -> bool:
        return self._aids.is_open()

    @property
    def can_go_silent(self) -> bool:
        return self._socket.can_be_cut

    # For the thread that has the session.

    def is_fit(self, *, reset: bool = False) -> bool:
        """Whether the server answers, and takes writes if it holds the events."""
        # A handler may have changed the driver's options, such as its kind of row, so anything can be raised.
        with suppress(Exception), self._bounded():
            if reset:
                resetting.reset(self.connection)
            if not (self.holds_events and health.has_server(self.connection)):
                return health.answers(self.connection)
            if not health.is_read_only(self.connection):
                return True
            self._warn("was to a server that has become read-only")
        return False

    def release_locks(self) -> bool:
        """Returns whether that worked."""
        with suppress(Exception), self._bounded():
            if not resetting.can_release_locks(self.connection):
                return False
            is_unchanged = self._aids.options() == self._driver_options
            self.can_be_reset = resetting.release_locks(self.connection) and is_unchanged
            return True
        return False

    def close(self, *, is_sound: bool = False) -> None:
        """Only a sound session may serve again, through a pool. Another thread may close an unused one."""
        if not self.is_current:
            return
        if self.is_pooled and not is_sound:
            vars(self.connection).pop("_close", None)
            pools.retire(self._driver)
        self.connection.inc_thread_sharing()
        with suppress(Exception), self._bounded():
            drivers.close(self.connection)
        self.connection.dec_thread_sharing()

    # For any other thread.

    def cut_if_overdue(self) -> None:
        if time.monotonic() > self._answer_by:
            self._answer_by = math.inf
            if self._socket.cut():
                self._warn("had gone silent")

    def cancel_query(self) -> None:
        """This talks to the server, which may not answer."""
        with suppress(Exception):
            if self.is_current and not self._has_cancelled_with_sql():
                self._aids.cancel_query(self._id)

    def stop_sending(self) -> None:
        if self.is_current:
            self._socket.stop_sending()

    def cut(self) -> None:
        """End its transaction, and make its statements fail."""
        if self.is_current and not self._socket.cut():
            drivers.refuse_statements(self.connection)
            with suppress(Exception):
                self._aids.end_transaction(self._id)

    def cut_as_silent(self) -> None:
        """`cut`, where the server will not hear of it."""
        if self.is_current and self._socket.cut() and self._id is not None:
            arguments = (self.connection.alias, self._id)
            threading.Thread(target=silence.end_if_idle, args=arguments, name="ender", daemon=True).start()

    def seems_silent(self) -> bool:
        """Whether its thread has waited since the last call, for a server that says it has nothing to do."""
        earlier, self._last_sample = self._last_sample, self.statements.sample()
        if self._id is None or earlier is None or not self.statements.has_waited_since(earlier):
            return False
        if not silence.has_been_idle(self.connection.alias, self._id, (time.monotonic() - earlier.at) / 2):
            return False
        time.sleep(_ARRIVAL_SECONDS)
        return self.statements.has_waited_since(earlier)

    def _has_cancelled_with_sql(self) -> bool:
        if self._id is None or not (self.holds_events and self._aids.cancel_holds_the_gil()):
            return False
        return silence.cancel_with_sql(self.connection.alias, self._id)

    def _return_to_pool(self) -> None:
        connection = self.connection
        if self.is_current and not self._has_been_reset():
            pools.retire(self._driver)
        type(connection)._close(connection)

    def _has_been_reset(self) -> bool:
        if self._aids.in_transaction() or not (self.release_locks() and self.can_be_reset):
            return False
        with suppress(Exception), self._bounded():
            resetting.reset(self.connection)
            pools.set_up_again(self.connection)
            return True
        return False

    @contextmanager
    def _bounded(self) -> Iterator[None]:
        """The watchdog cuts the socket if the block takes too long, which makes its statement fail."""
        outer, self._answer_by = self._answer_by, time.monotonic() + _ANSWER_SECONDS
        try:
            yield
        finally:
            self._answer_by = outer

    def _warn(self, what: str) -> None:
        warn_rarely(f"A handler's connection to database {self.connection.alias!r} {what}, and is replaced.")
