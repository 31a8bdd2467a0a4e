"""Counts the statements that other sessions send to this trial's PostgreSQL database."""

from django.db import connection

_DATABASE = "(SELECT oid FROM pg_database WHERE datname = current_database())"


def begin(*, planning=False):
    """This holds for later sessions only, so the trial's own statements are not counted."""
    name = connection.ops.quote_name(connection.settings_dict["NAME"])
    with connection.cursor() as cursor:
        cursor.execute("CREATE EXTENSION IF NOT EXISTS pg_stat_statements")
        cursor.execute(f"ALTER DATABASE {name} SET pg_stat_statements.track = top")
        if planning:
            cursor.execute(f"ALTER DATABASE {name} SET pg_stat_statements.track_planning = on")


def reset():
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT pg_stat_statements_reset(0, {_DATABASE}, 0)")


def statements():
    return _total("coalesce(sum(calls), 0)")


def different_statements():
    return _total("count(*)")


def pages():
    """How many the statements have read, from memory or from disk."""
    return _total("coalesce(sum(shared_blks_hit + shared_blks_read), 0)")


def milliseconds():
    """The server's time for running the statements, and for planning them if `begin` was asked to."""
    return _total("coalesce(sum(total_exec_time + total_plan_time), 0) * 1000") / 1000


def _total(aggregate):
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {aggregate} FROM pg_stat_statements WHERE dbid = {_DATABASE}")
        return int(cursor.fetchone()[0])
