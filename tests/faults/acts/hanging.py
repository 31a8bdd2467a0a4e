"""Acts that hang, and come back when they are interrupted."""

import asyncio
import time
from contextlib import suppress

from asgiref.sync import sync_to_async
from django.db import connection, transaction

from tests.faults.acts.ordinary import leave_seconds, wait
from tests.testapp.models import Note


def about_to_hang(context):
    """Shorten the time only now, so that a slow machine cannot end the handler anywhere else."""
    leave_seconds(0.5, context)


def spin(context):
    about_to_hang(context)
    while True:
        pass


def catch_exceptions(context):
    about_to_hang(context)
    while True:
        with suppress(Exception):
            time.sleep(0.01)


def swallow_and_return(context):
    about_to_hang(context)
    with suppress(BaseException):
        wait(context)


def query_with_a_lock(context):
    with transaction.atomic():
        Note.objects.filter(code=1).update(text="uncommitted")
        about_to_hang(context)
        query_for_ever()


def take_that_lock(context):
    Note.objects.filter(code=1).update(parent=None)


async def await_for_ever(context):
    about_to_hang(context)
    await asyncio.Event().wait()


async def await_a_query(context):
    await Note.objects.acount()
    about_to_hang(context)
    await sync_to_async(query_for_ever)()


def query_for_ever():
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"
    # On MySQL, a query that only sleeps raises no error when it is cancelled.
    sleeping = "SELECT 1 FROM (SELECT 1 UNION SELECT 2) two WHERE SLEEP(600)"
    sql = {"postgresql": "SELECT pg_sleep(600)", "mysql": sleeping, "sqlite": endless}
    with connection.cursor() as cursor:
        cursor.execute(sql[connection.vendor])
