"""Counts the statements that other sessions send to this trial's PostgreSQL database."""

from django.db import connection

_STATEMENTS = """
SELECT coalesce(sum(calls), 0) FROM pg_stat_statements
WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
"""


def begin():
    """This holds for later sessions only, so the trial's own statements are not counted."""
    name = connection.ops.quote_name(connection.settings_dict["NAME"])
    with connection.cursor() as cursor:
        cursor.execute("CREATE EXTENSION pg_stat_statements")
        cursor.execute(f"ALTER DATABASE {name} SET pg_stat_statements.track = top")


def statements():
    with connection.cursor() as cursor:
        cursor.execute(_STATEMENTS)
        return int(cursor.fetchone()[0])
