"""pgqueuer, on asyncpg and uvloop.

Tuned: large batches for dequeuing and for acknowledging, a pool so that the two overlap, and the table
settings of `pgq autovac`. Its unlogged tables are not used, since they lose jobs in a crash.
"""

import asyncio
import json
from contextlib import asynccontextmanager
from functools import cache

import asyncpg
import pgqueuer
import uvloop
from django.db import connection
from pgqueuer.adapters.persistence.qb import QueryBuilderEnvironment
from pgqueuer.db import SyncPsycopgDriver
from pgqueuer.queries import SyncQueries

from bench.neighbours import handlers
from bench.work import handle, payload, spec

_NAMES = [f"s{index}" for index in range(spec.subscribers)]
_BATCH_SIZE = 500


async def _inline(job):
    handle(json.loads(job.payload)["number"])


async def _in_thread(job):
    # Handlers must be async, and this is what it says to do with blocking code.
    await asyncio.to_thread(handle, json.loads(job.payload)["number"])


def _add_neighbour(queuer, subscriber):
    # One job at a time is its nearest thing to an order. The ordered subscriber has only one key.
    @queuer.entrypoint(subscriber.name, concurrency_limit=1 if "ordered_by" in subscriber.options else 0)
    async def run(job):
        await handlers.handle_without_blocking(subscriber, json.loads(job.payload)["number"])


@asynccontextmanager
async def _create():
    if spec.tuned:
        queuer = pgqueuer.PgQueuer.from_asyncpg_pool(await asyncpg.create_pool(spec.database_url, min_size=4))
    else:
        queuer = pgqueuer.PgQueuer.from_asyncpg_connection(await asyncpg.connect(spec.database_url))
    for name in _NAMES:
        # One job at a time is its nearest thing to an order.
        queuer.entrypoint(name, concurrency_limit=1 if "ordered_by" in spec.options else 0)(
            _inline if spec.handler == "empty" else _in_thread
        )
    for subscriber in handlers.SUBSCRIBERS:
        _add_neighbour(queuer, subscriber)
    yield queuer


def install():
    statements = QueryBuilderEnvironment()
    with connection.cursor() as cursor:
        cursor.execute(statements.build_install_query())
        if spec.tuned:
            cursor.execute(statements.build_optimize_autovacuum_query())


@cache
def _queries():
    # On Django's own connection, so that jobs commit with the caller's transaction. The driver asks for
    # autocommit when it is made, so it is made outside one.
    connection.ensure_connection()
    return SyncQueries(SyncPsycopgDriver(connection.connection))


def connect():
    _queries.cache_clear()
    _queries()


def publish(number):
    data = json.dumps(payload(number)).encode()
    for name in _NAMES[: spec.fan_out]:
        _queries().enqueue(name, data)


def publish_many(numbers):
    encoded = [json.dumps(payload(number)).encode() for number in numbers]
    data = [one for one in encoded for _ in range(spec.fan_out)]
    _queries().enqueue(_NAMES[: spec.fan_out] * len(numbers), data, [0] * len(data))


def publish_to(subscriber, payloads):
    data = [json.dumps(one).encode() for one in payloads]
    _queries().enqueue([subscriber.name] * len(data), data, [0] * len(data))


def workers():
    return [["bench.adapters.own_worker"]]


def work():
    """What `pgq run` does, through its documented Python form."""
    uvloop.run(pgqueuer.run(_create, **({"batch_size": _BATCH_SIZE} if spec.tuned else {})))


def stored():
    return _row("SELECT count(*) FROM pgqueuer")[0]


def succeeded():
    return _row("SELECT count(*), max(created) FROM pgqueuer_log WHERE status = 'successful'")


def _row(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()
