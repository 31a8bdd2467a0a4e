"""Lets the requests that a worker has under way share their queries, and two connections.

An async handler's own queries get a thread and a new connection, which it keeps until it returns. Opening one
takes longer than a request, and a hundred endpoints that hang would use up the database's connections.
"""

import asyncio
from typing import TypeVar

from asgiref.sync import sync_to_async
from django.db import connections

from django_domain_events import scope
from django_domain_events.contrib.webhooks.outbound.query_thread import Query, QueryThread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LONGEST_WAIT_FOR_A_WRITE = 2.0

# A read is given up in time for its handler to go on. A write may wait long for a row's lock.
_reader = QueryThread("webhook-reads", silent_after_seconds=10)
_writer = QueryThread("webhook-writes", silent_after_seconds=60)


def read(query: Query[_Item, _Result], item: _Item) -> _Result:
    """Run `query` on this item, together with those that other handlers have given it meanwhile."""
    return query([item]) if _runs_inline() else _reader.submit(query, item).result()


async def aread(query: Query[_Item, _Result], item: _Item) -> _Result:
    if _runs_inline():
        return await sync_to_async(query)([item])
    return await asyncio.wrap_future(_reader.submit(query, item))


async def awrite(query: Query[_Item, None], item: _Item) -> None:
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
