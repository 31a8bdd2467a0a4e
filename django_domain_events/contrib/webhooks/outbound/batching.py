"""Lets the requests that a worker has under way share their queries, and two connections.

An async handler's own queries get a thread and a new connection, which it keeps until it returns. Opening one
takes longer than a request, and a hundred endpoints that hang would use up the database's connections.
"""

import asyncio
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextvars import Context
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

from asgiref.sync import sync_to_async
from django.db import InterfaceError, OperationalError, connections, reset_queries

from django_domain_events import scope

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
#: Takes the items of all who wait, and returns one result for them all. It must be safe to repeat.
_Query: TypeAlias = Callable[[Sequence[_Item]], _Result]
_Call: TypeAlias = tuple[_Query[Any, Any], Any, Future[Any]]

_IDLE_SECONDS, _LARGEST_BATCH = 30, 200
_LONGEST_WAIT_FOR_A_WRITE = 2.0


def read(query: _Query[_Item, _Result], item: _Item) -> _Result:
    """Run `query` on this item, together with those that other handlers have given it meanwhile."""
    return query([item]) if _runs_inline() else _reader.submit(query, item).result()


async def aread(query: _Query[_Item, _Result], item: _Item) -> _Result:
    if _runs_inline():
        return await sync_to_async(query)([item])
    return await asyncio.wrap_future(_reader.submit(query, item))


async def awrite(query: _Query[_Item, None], item: _Item) -> None:
    """A write may wait long for a row's lock. It then goes on by itself, and holds up no request."""
    if _runs_inline():
        return await sync_to_async(query)([item])
    writing = asyncio.wrap_future(_writer.submit(query, item))
    await asyncio.wait([writing], timeout=_LONGEST_WAIT_FOR_A_WRITE)
    return writing.result() if writing.done() else None


async def close_own_connections() -> None:
    """A TENANCY's `activate` may have opened one, which the handler would keep while its request hangs."""
    if _runs_inline():
        return
    for connection in connections.all(initialized_only=True):
        if connection.connection is not None and not connection.in_atomic_block:
            await sync_to_async(connection.close)()


def _runs_inline() -> bool:
    """In eager mode and in `drain`. There only the caller's connection sees a test's rows."""
    return scope.caller.get() is not None


class _QueryThread:
    """Starts when it is needed, and ends when it has been idle for a while."""

    def __init__(self, name: str) -> None:
        self._name, self._calls = name, SimpleQueue[_Call]()
        # Held to add a call, and by the thread to end, so that no call is left without a thread.
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, query: _Query[_Item, _Result], item: _Item) -> Future[_Result]:
        future: Future[_Result] = Future()
        with self._lock:
            if self._thread is None or not self._thread.is_alive():
                # Some builds of Python would give the thread this handler's context.
                self._thread = threading.Thread(None, Context().run, self._name, [self._serve], daemon=True)
                self._thread.start()
            self._calls.put((query, item, future))
        return future

    def _serve(self) -> None:
        while calls := self._next_calls():
            by_query = defaultdict(list)
            for query, item, future in calls:
                if future.set_running_or_notify_cancel():
                    by_query[query].append((item, future))
            for query, waiting in by_query.items():
                _answer(query, waiting)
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


_reader, _writer = _QueryThread("webhook-reads"), _QueryThread("webhook-writes")


def _answer(query: _Query[Any, Any], waiting: list[tuple[Any, Future[Any]]]) -> None:
    items = [item for item, _ in waiting]
    try:
        try:
            result = query(items)
        except (InterfaceError, OperationalError):
            # The server may have closed the connection while it was idle.
            connections.close_all()
            result = query(items)
    except Exception as error:
        for _, future in waiting:
            future.set_exception(error)
    else:
        for _, future in waiting:
            future.set_result(result)
