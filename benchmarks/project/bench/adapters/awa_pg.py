"""awa-pg, whose dispatcher is written in Rust. A publish goes through its bridge to Django's connection.

Tuned: many jobs at once, a short poll, and persistent connections. Tenants are kept apart by its
`PartitionedQueue`, which reserves workers for each partition.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import awa
from awa.bridge import insert_job_sync
from django.db import connection

from bench.work import OTHERS, handle, handler_starts, payload, spec

_NAMES = [f"s{index}" for index in range(spec.subscribers)]
_QUEUE = awa.PartitionedQueue("default", 2 if spec.others else 1)
_DEFAULT_WORKERS, _TUNED_WORKERS, _WORKERS_PER_TENANT, _THREADS = 50, 1000, 4, 8


@dataclass
class Happened:
    number: int
    key: int
    text: str


async def _inline(job):
    handle(job.args.number)


async def _in_thread(job):
    # Handlers must be async.
    await asyncio.to_thread(handle, job.args.number)


@cache
def _client():
    return awa.Client(spec.database_url)


def install():
    _client().migrate()
    # The first worker would do this, but the jobs are stored before it starts.
    _client().install_queue_storage()


def publish(number):
    for name in _NAMES[: spec.fan_out]:
        insert_job_sync(connection, Happened(**payload(number)), kind=name)


def publish_many(numbers):
    """By COPY, on a connection of its own. So the jobs are not part of the caller's transaction."""
    jobs = [Happened(**payload(number)) for number in numbers]
    for name in _NAMES[: spec.fan_out]:
        _client().enqueue_many_copy(jobs, kind=name)


def add_others():
    # The measured jobs go to the first partition. Routing by a hash could put both tenants in one.
    jobs = [Happened(**payload(OTHERS))] * spec.others
    _client().enqueue_many_copy(jobs, kind=_NAMES[0], queue=_QUEUE.physical_queues[1])


def workers():
    return [["bench.adapters.own_worker"]]


def work():
    asyncio.run(_work())


async def _work():
    client = awa.AsyncClient(spec.database_url)
    blocks = spec.handler != "empty" or spec.others
    for name in _NAMES:
        client.task(Happened, kind=name)(_in_thread if blocks else _inline)
    at_once, settings = _DEFAULT_WORKERS, {}
    if spec.tuned:
        at_once = _WORKERS_PER_TENANT if spec.others else _TUNED_WORKERS
        settings = {"poll_interval_ms": 10}
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    await client.start(_QUEUE.queue_configs(max_workers_per_partition=at_once), **settings)
    await asyncio.Event().wait()


def stored():
    return _row("SELECT count(*) FROM awa.jobs WHERE queue = 'default'")[0]


def succeeded():
    """It soon drops finished jobs. So a job is done when it has started, and no longer waits or runs."""
    started = handler_starts.count()
    unfinished, last = _row(
        "SELECT count(*) FILTER (WHERE state <> 'completed'), max(finalized_at) "
        "FROM awa.jobs WHERE queue = 'default'"
    )
    return started - unfinished, last


def others_waiting():
    return _row("SELECT count(*) FROM awa.jobs WHERE queue <> 'default' AND state = 'available'")[0]


def _row(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()
