"""What a handler changed: rows of the tables that it wrote, the mail outbox, and published events."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from django.apps import apps
from django.core import mail
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, transaction

from django_domain_events.activation import activated
from django_domain_events.testing.capturing import capture_events
from django_domain_events.testing.matching import describe_event
from django_domain_events.text import one_line

#: Descriptions of changes, by database alias. The key None stands for the mail outbox.
Effects = dict[str | None, list[str]]

_WRITES = re.compile(r"\b(INSERT|UPDATE|DELETE|REPLACE|MERGE|TRUNCATE)\b", re.IGNORECASE)
_MOST_ROWS_SHOWN = 3


@contextmanager
def watch_effects(ignored_tables: Collection[str], tenant: str | None) -> Iterator[Effects]:
    """Watch what a handler changes for this tenant. The yielded dict is filled when the block ends."""
    effects: Effects = {}
    mails_before = len(getattr(mail, "outbox", ()))
    tables = [_Tables(connection, ignored_tables) for connection in _loadable_connections()]
    with ExitStack() as stack:
        events = stack.enter_context(capture_events())
        for each in tables:
            stack.enter_context(each.connection.execute_wrapper(each.before_statement))
        yield effects
    for each in tables:
        for change in each.changes(tenant):
            effects.setdefault(each.connection.alias, []).append(change)
    for event in events:
        effects.setdefault(event._state.db, []).append(f"published {describe_event(event)}")
    for message in getattr(mail, "outbox", ())[mails_before:]:
        effects.setdefault(None, []).append(
            f"sent the mail {str(message.subject)!r} to {message.recipients()}"
        )


def _loadable_connections() -> list[Any]:
    """A handler may write to any alias, except one whose driver is missing."""
    loaded = []
    for alias in connections:
        with suppress(ImproperlyConfigured):
            loaded.append(connections[alias])
    return loaded


class _Tables:
    """One connection's tables. Each is copied just before the first statement that may write it."""

    def __init__(self, connection: Any, ignored: Collection[str]) -> None:
        self.connection = connection
        own = {model._meta.db_table for model in apps.get_app_config("domain_events").get_models()}
        self._ignored = own.union(ignored)
        self._known: set[str] = set()
        self._before: dict[str, Counter[str]] = {}
        self._is_copying = False

    def before_statement(self, execute: Callable[..., Any], sql: Any, *rest: Any) -> Any:
        if not self._is_copying and _WRITES.search(text := str(sql)):
            self._is_copying = True
            try:
                self._copy_tables_named_in(text)
            finally:
                self._is_copying = False
        return execute(sql, *rest)

    def changes(self, tenant: str | None) -> Iterator[str]:
        for table, before in self._before.items():
            # The copy was made in the handler, which may see other rows or tables than the test does.
            with transaction.atomic(self.connection.alias), activated(tenant, {}):
                after = self._rows(table)
            lines = [
                f"\n    {sign} {one_line(row)}"
                for sign, rows in (("-", before - after), ("+", after - before))
                for row in list(rows.elements())[:_MOST_ROWS_SHOWN]
            ]
            if lines:
                yield f"changed the table {table}:{''.join(lines)}"

    def _copy_tables_named_in(self, sql: str) -> None:
        # Asked each time, since activating a tenant may bring the tables of another schema into view.
        self._known.update(self.connection.introspection.table_names())
        for table in sorted(self._known - self._ignored - self._before.keys()):
            if table.lower() in sql.lower():
                self._before[table] = self._rows(table)

    def _rows(self, table: str) -> Counter[str]:
        # Every save() moves an auto_now column, even one that changes nothing else.
        auto_now_columns = {
            field.column
            for model in apps.get_models()
            if model._meta.db_table == table
            for field in model._meta.local_concrete_fields
            if getattr(field, "auto_now", False)
        }
        with self.connection.cursor() as cursor:
            cursor.execute(f"SELECT * FROM {self.connection.ops.quote_name(table)}")
            columns = [column[0] for column in cursor.description]
            return Counter(
                ", ".join(
                    f"{name}={bytes(value) if isinstance(value, memoryview) else value!r}"
                    for name, value in zip(columns, row, strict=True)
                    if name not in auto_now_columns
                )
                for row in cursor.fetchall()
            )
