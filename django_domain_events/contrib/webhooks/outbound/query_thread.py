"""A thread that runs other threads' queries in batches, on a connection that it keeps fit for use."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextvars import Context
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

from django.db import InterfaceError, OperationalError, connections, reset_queries, router

from django_domain_events.backends.connection_care.health import is_read_only
from django_domain_events.backends.connection_care.sockets import ConnectionSocket
from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
#: Takes the items of all who wait, and returns one result for them all. It must be safe to repeat.
Query: TypeAlias = Callable[[Sequence[_Item]], _Result]
_Call: TypeAlias = tuple[Query[Any, Any], Any, Future[Any]]

_IDLE_SECONDS, _LARGEST_BATCH = 30, 200


class QueryThread:
    """Starts when it is needed, and ends when it has been idle for a while."""

    def __init__(self, name: str, *, silent_after_seconds: float) -> None:
        self._name, self._calls = name, SimpleQueue[_Call]()
        # Held to add a call, and by the thread to end, so that no call is left without a thread.
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._silent_after_seconds, self._answer_by = silent_after_seconds, math.inf
        self._socket: ConnectionSocket | None = None

    def submit(self, query: Query[_Item, _Result], item: _Item) -> Future[_Result]:
        future: Future[_Result] = Future()
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                self._thread = _start(self._name, self._serve)
                _start(f"{self._name}-watchdog", self._watch, self._thread)
            self._calls.put((query, item, future))
        return future

    def _serve(self) -> None:
        while calls := self._next_calls():
            by_query = defaultdict(list)
            for query, item, future in calls:
                if future.set_running_or_notify_cancel():
                    by_query[query].append((item, future))
            for query, waiting in by_query.items():
                self._answer(query, waiting)
            reset_queries()
        connections.close_all()

    def _next_calls(self) -> list[_Call]:
        """Empty when the thread is to end."""
        try:
            calls = [self._calls.get(timeout=_IDLE_SECONDS)]
        except Empty:
            with self._lock:
                if self._calls.empty():
                    self._thread = None
                    return []
            calls = []
        while len(calls) < _LARGEST_BATCH and not self._calls.empty():
            calls.append(self._calls.get())
        return calls

    def _answer(self, query: Query[Any, Any], waiting: list[tuple[Any, Future[Any]]]) -> None:
        items = [item for item, _ in waiting]
        try:
            try:
                result = self._run(query, items)
            except (InterfaceError, OperationalError):
                # The server may have closed the connection, gone silent or become a standby.
                connections.close_all()
                result = self._run(query, items)
        except Exception as error:
            for _, future in waiting:
                future.set_exception(error)
        else:
            for _, future in waiting:
                future.set_result(result)

    def _run(self, query: Query[Any, _Result], items: list[Any]) -> _Result:
        connection = connections[router.db_for_write(Endpoint)]
        if connection.connection is None:
            connection.ensure_connection()
            self._socket = ConnectionSocket(connection)
        self._answer_by = time.monotonic() + self._silent_after_seconds
        try:
            # After a switchover the former server still answers, but lacks the newest events and endpoints.
            if is_read_only(connection):
                raise OperationalError("The database server is read-only.")
            return query(items)
        finally:
            self._answer_by = math.inf

    def _watch(self, thread: threading.Thread) -> None:
        """Cutting the socket makes the query fail, which would otherwise wait for ever."""
        while thread.is_alive():
            thread.join(1)
            if self._socket and time.monotonic() > self._answer_by:
                self._socket.cut()


def _start(name: str, work: Callable[..., None], *arguments: object) -> threading.Thread:
    # Some builds of Python would give the thread the calling handler's context.
    thread = threading.Thread(None, Context().run, name, [work, *arguments], daemon=True)
    thread.start()
    return thread
