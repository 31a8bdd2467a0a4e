"""Tells whether a server answers, and whether it takes writes."""

from typing import Any

from django_domain_events.backends.drivers import fetch

_IS_READ_ONLY = {
    "postgresql": "SELECT pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool",
    # The variable is a number, and on newer MariaDB servers a word.
    "mysql": "SELECT CAST(@@global.read_only AS CHAR) NOT IN ('0', 'OFF')",
}


def answers(connection: Any) -> bool:
    """Takes one round trip. May raise instead of returning False."""
    if has_server(connection):
        # Not `is_usable`, which in some back ends only reads a flag.
        return bool(fetch(connection, "SELECT 1"))
    return bool(connection.is_usable())


def has_server(connection: Any) -> bool:
    """False for SQLite, and for any other database whose server this module cannot question."""
    return connection.vendor in _IS_READ_ONLY


def is_read_only(connection: Any) -> bool:
    """Whether the server refuses writes, as a standby does. It takes one round trip, so it is a ping too.

    Raises a database error if the connection is lost. On SQLite it runs nothing.
    """
    if not has_server(connection):
        return False
    connection.ensure_connection()
    return bool(fetch(connection, _IS_READ_ONLY[connection.vendor])[0][0])
