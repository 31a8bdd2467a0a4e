"""Looks after the connections that handlers open, so that none carries anything to another subscriber."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, Protocol

from django.db import OperationalError, connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.transaction import TransactionManagementError

from django_domain_events.backends import drivers, lock_waits, pools
from django_domain_events.backends.connection_care import resetting, silence
from django_domain_events.handling.attempt import Attempt
from django_domain_events.runners.connections.idle_sessions import IdleSessions
from django_domain_events.runners.connections.session import HandlerSession

_owner: ContextVar["HandlerConnections | None"] = ContextVar("domain_events_connections", default=None)


class RunningCall(Protocol):
    """What `HandlerConnections` must know about the call that is under way."""

    attempt: Attempt
    #: It is stuck, and gets no new connection.
    is_cut_off: bool


class HandlerConnections:
    """The connections, on any alias, of one subscriber's thread or of one async call.

    They include those of other threads that run in its context, as sync_to_async's do. Only its own thread
    may touch a connection that is in use, so each method that tidies up does so for the calling thread.
    """

    def __init__(self) -> None:
        self.call: RunningCall | None = None
        #: By wrapper. Other threads read a copy.
        self._sessions: dict[Any, HandlerSession] = {}
        #: The wrappers that are connecting now, each with the time at which it began.
        self.connecting: dict[Any, float] = {}
        #: For a thread that keeps its sessions between claims, and for the sync_to_async of its handler.
        self.idle: IdleSessions | None = None
        self.sync_executor: Executor | None = None
        self._left_idle: list[HandlerSession] = []
        _intercept_connects()

    def __bool__(self) -> bool:
        return bool(self._sessions or self.connecting)

    def own_this_context(self) -> None:
        _owner.set(self)

    def sessions(self) -> list[HandlerSession]:
        return list(self._sessions.copy().values())

    def before_claim(self) -> None:
        """While a session was idle, its server may have dropped it, gone silent or become a standby."""
        for session in self._take_back():
            if not session.is_fit():
                self._discard(session)

    def after_call(self) -> BaseException | None:
        """Returns an error if the handler left a transaction open, since its writes are lost with it."""
        return self._in_each_thread(self._check) if self._sessions else None

    def after_claim(self) -> None:
        if self._sessions:
            self._in_each_thread(partial(self._put_away, threading.current_thread()))

    def close_all(self) -> None:
        self._take_back()
        self._in_each_thread(partial(self._discard, is_sound=True))

    def discard_all(self) -> None:
        """After a timeout, when a session may be in any state, and its cancellation may yet arrive."""
        for session in self.sessions():
            session.has_timed_out = True
        self._in_each_thread(self._discard)

    def _in_each_thread(
        self, tidy: Callable[[HandlerSession], BaseException | None], *, is_first: bool = True
    ) -> BaseException | None:
        """Returns an error that `tidy` returned on the calling thread."""
        error, current, has_others = None, threading.current_thread(), False
        for session in self._sessions.copy().values():
            if session.thread is current:
                error = tidy(session) or error
            elif session.thread.is_alive():
                has_others = True
            else:
                self._discard(session, is_sound=not session.has_timed_out)
        if has_others and is_first and self.sync_executor:
            self.sync_executor.submit(self._in_each_thread, tidy, is_first=False)
        return error

    def _check(self, session: HandlerSession) -> BaseException | None:
        connection = session.connection
        if drivers.was_left_in_transaction(connection):
            self._discard(session)
            return left_open_error(connection)
        if connection.connection is not None:
            suspicious, connection.errors_occurred = connection.errors_occurred, False
            if not session.is_open or (suspicious and not session.is_fit()):
                self._discard(session)
        return None

    def _put_away(self, handler_thread: threading.Thread, session: HandlerSession) -> None:
        # DEBUG=True would keep thousands of queries.
        session.connection.queries_log.clear()
        if (
            not (self.idle and session.is_current)
            or session.is_pooled
            or session.thread is not handler_thread
        ):
            self._discard(session, is_sound=True)
        elif not _is_djangos(session.connection):
            # The handler made this wrapper itself, and may keep it for its next call.
            return
        elif session.release_locks():
            del self._sessions[session.connection]
            self._left_idle.append(session)
            self.idle.leave(session)
        else:
            self._discard(session)

    def _take_back(self) -> list[HandlerSession]:
        kept = []
        while self.idle and self._left_idle:
            session = self._left_idle.pop()
            if self.idle.take(session):
                self._sessions[session.connection] = session
                kept.append(session)
            else:
                _forget(session.connection)
        return kept

    def _discard(self, session: HandlerSession, *, is_sound: bool = False) -> None:
        # Closing may hang, so the session stays listed meanwhile, where the watchdog can cut it.
        session.close(is_sound=is_sound)
        self._sessions.pop(session.connection, None)
        # An interruption can leave Django's own bookkeeping half done, so the wrapper goes too.
        if session.thread is threading.current_thread():
            _forget(session.connection)

    def _connect(self, connection: Any, connect: Callable[[Any], None]) -> None:
        if (call := self.call) and call.is_cut_off:
            raise OperationalError(drivers.CUT_OFF)
        pools.avoid_third_party_pool(connection)
        try:
            self.connecting[connection] = time.monotonic()
            connection.get_new_connection = partial(self._open, connection)
            connect(connection)
        finally:
            vars(connection).pop("get_new_connection", None)
            self.connecting.pop(connection, None)

    def _open(self, connection: Any, parameters: dict[str, Any]) -> Any:
        """Stands in for the wrapper's `get_new_connection`. Django then sets the session up as a new one."""
        lock_waits.report_lock_waits(connection, self._give_back)
        if self._take_over_idle_session(connection, parameters):
            return connection.connection
        is_ours = self._holds_events(connection)
        bounded = silence.with_connect_timeout(connection, parameters) if is_ours else parameters
        # Every session that waited in a pool may be unfit. The pool's own check would back off for seconds.
        for tries_left in range(pools.size(connection) or 0, -1, -1):
            connection.connection = type(connection).get_new_connection(connection, bounded)
            if self._admit(connection, parameters, check=tries_left > 0):
                break
        return connection.connection

    def _take_over_idle_session(self, connection: Any, parameters: dict[str, Any]) -> bool:
        """Resetting a session is much quicker than opening one. One that cannot be reset is closed."""
        if not (idle := self.idle and self.idle.take_surplus(connection.alias)):
            return False
        if (
            idle.can_be_reset
            and idle.parameters == parameters
            and resetting.can_change_wrapper(idle.connection)
        ):
            resetting.move(idle.connection, connection)
            return self._admit(connection, parameters, check=True, reset=True)
        idle.close()
        return False

    def _admit(
        self, connection: Any, parameters: dict[str, Any], *, check: bool, reset: bool = False
    ) -> bool:
        """Take charge of the wrapper's new session. Returns False if it failed the check, and was closed."""
        session = self._sessions[connection] = HandlerSession(
            connection, parameters, holds_events=self._holds_events(connection)
        )
        started = time.monotonic()
        if not check or session.is_fit(reset=reset):
            return True
        session.close()
        self._give_back(time.monotonic() - started)
        return False

    def _holds_events(self, connection: Any) -> bool:
        return (call := self.call) is not None and connection.alias == call.attempt.database_alias

    def _give_back(self, seconds: float) -> None:
        """Do not count these seconds against the handler."""
        if call := self.call:
            call.attempt.timer.give_back(seconds)


def left_open_error(connection: Any) -> BaseException:
    return TransactionManagementError(
        f"The handler left a transaction open on database {connection.alias!r}, so it was rolled "
        "back. Use `with transaction.atomic():`, or atomic=True."
    )


def _is_djangos(connection: Any) -> bool:
    return connection.alias in connections.settings and connections[connection.alias] is connection


def _forget(connection: Any) -> None:
    if _is_djangos(connection):
        del connections[connection.alias]


@cache
def _intercept_connects() -> None:
    """Wrap `connect`, once, in a process that is about to run a handler.

    The signal `connection_created` comes too late to refuse a connection, or to reuse or check a session.
    """
    connect = BaseDatabaseWrapper.connect

    @wraps(connect)
    def connect_for_owner(connection: Any) -> None:
        if (owner := _owner.get()) is None:
            connect(connection)
        else:
            owner._connect(connection, connect)

    BaseDatabaseWrapper.connect = connect_for_owner  # type: ignore[method-assign, assignment]
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=partial(_owner.set, None))
