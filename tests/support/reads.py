"""Asks the database how much it reads. Unlike a time, that does not depend on the machine."""

from django.db import connection

_POSTGRESQL = """
SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname LIKE 'domain_events%'
"""
# SQLite counts no rows, but the steps of its virtual machine. Passing over a row takes a few.
_STEPS_PER_ROW = 10


def rows_read(action):
    """About how many rows and index entries `action` makes the database visit. Call it in a transaction."""
    if connection.vendor == "sqlite":
        ticks = []
        connection.connection.set_progress_handler(lambda: ticks.append(1), _STEPS_PER_ROW)
        try:
            action()
        finally:
            connection.connection.set_progress_handler(None, 0)
        return len(ticks)
    before = _read_so_far()
    action()
    return _read_so_far() - before


def _read_so_far():
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            cursor.execute(_POSTGRESQL)
        else:
            cursor.execute("SHOW SESSION STATUS LIKE 'Handler_read%'")
        return sum(int(row[-1]) for row in cursor.fetchall())
