"""DBOS. A job is a workflow on a queue. Its SQL function enqueues one on Django's connection.

Tuned: a short poll, a bound on threads, no ping before each use of a connection, and one statement for all
the jobs of a publish. Tenants are kept apart by a partitioned queue.
"""

import json
import threading
from datetime import UTC, datetime

from dbos import DBOS, SQLAlchemyDatasource
from django.db import connection
from sqlalchemy import text

from bench.models import Note
from bench.work import OTHERS, TEXT, handle, mark_start, payload, spec

_NAMES = [f"s{index}" for index in range(spec.subscribers)]
_QUIET, _NOISY = ("quiet", "noisy") if spec.others else (None, None)
_THREADS, _WORKERS_PER_TENANT = 8, 4
_ENQUEUE = (
    "SELECT dbos.enqueue_workflow(name, 'jobs', named_args => arguments, queue_partition_key => %s) "
    "FROM unnest(%s::text[]) name, unnest(%s::json[]) arguments"
)
_INSERT = text(f"INSERT INTO {Note._meta.db_table} (number, text) VALUES (:number, :text)")


def install():
    DBOS.migrate(spec.database_url)


def publish(number):
    for name in _NAMES[: spec.fan_out]:
        _enqueue([name], [number], _QUIET)


def publish_many(numbers):
    _enqueue(_NAMES[: spec.fan_out], numbers, _QUIET)


def add_others():
    _enqueue(_NAMES[:1], [OTHERS] * spec.others, _NOISY)


def _enqueue(names, numbers, tenant):
    with connection.cursor() as cursor:
        cursor.execute(_ENQUEUE, [tenant, names, [json.dumps(payload(number)) for number in numbers]])


def workers():
    return [["bench.adapters.own_worker"]]


def work():
    settings, queue = {}, {}
    if spec.others:
        queue = {"partition_worker_concurrency": _WORKERS_PER_TENANT}
    if spec.tuned:
        settings = {
            "db_engine_kwargs": {"pool_pre_ping": False},
            "max_executor_threads": _THREADS,
        }
        queue |= {"polling_interval_sec": 0.01}
    DBOS(config={"name": "bench", "system_database_url": spec.database_url, **settings})
    body = _in_a_transaction() if spec.options.get("atomic") else handle
    for name in _NAMES:
        DBOS.workflow(name=name)(_workflow(body))
    DBOS.launch()
    DBOS.register_queue("jobs", **queue)
    threading.Event().wait()


def _workflow(body):
    # The body is not a step, which would cost a checkpoint. So a crash repeats it, as with the others.
    def run(number, key, text):
        body(number)

    return run


def _in_a_transaction():
    """The insert commits with the record that it was made. That works only through SQLAlchemy."""
    source = SQLAlchemyDatasource.create(spec.database_url, {"pool_size": _THREADS} if spec.tuned else None)

    @source.transaction(isolation_level="READ COMMITTED" if spec.tuned else "SERIALIZABLE")
    def insert(number):
        mark_start(number)
        source.sql_session().execute(_INSERT, {"number": number, "text": TEXT})

    return insert


def stored():
    return _row("SELECT count(*) FROM dbos.workflow_status")[0]


def succeeded():
    count, milliseconds = _row(
        "SELECT count(*), max(updated_at) FROM dbos.workflow_status "
        "WHERE status = 'SUCCESS' AND queue_partition_key IS DISTINCT FROM 'noisy'"
    )
    return count, milliseconds and datetime.fromtimestamp(milliseconds / 1000, UTC)


def others_waiting():
    return _row("SELECT count(*) FROM dbos.workflow_status WHERE status = 'ENQUEUED'")[0]


def _row(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()
