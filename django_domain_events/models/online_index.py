"""Adds an index to a table that running code writes to. Migrations import it by this path."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import DatabaseError, migrations, models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.state import ProjectState

from django_domain_events.models import lock_waits
from django_domain_events.models.fields import is_mariadb
from django_domain_events.models.table_locks import tables_tied_to

# Whether the index is valid, and whether some session is building it.
_POSTGRESQL_STATE = """
SELECT indisvalid, EXISTS (
    SELECT FROM pg_stat_progress_create_index WHERE index_relid = indexrelid AND datname = current_database()
)
FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = %s::regclass AND relname = %s
"""
_TIMED_OUT = ("57014", "55P03")


class AddIndexOnline(migrations.AddIndex):
    """Needs a migration with `atomic = False`. After an interruption, it can be run again."""

    def database_forwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        model = to_state.apps.get_model(app_label, self.model_name)
        if self.allow_migrate_model(schema_editor.connection.alias, model):
            _builder(schema_editor, model, self.index).add()

    def database_backwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        model = from_state.apps.get_model(app_label, self.model_name)
        if self.allow_migrate_model(schema_editor.connection.alias, model):
            _builder(schema_editor, model, self.index).remove()


class _Builder:
    """For SQLite, which has no way to let others write meanwhile."""

    def __init__(self, editor: Any, model: type[models.Model], index: models.Index) -> None:
        self._editor, self._model, self._index = editor, model, index
        self._connection, self._only_shows_sql = editor.connection, editor.collect_sql

    def add(self) -> None:
        if self._only_shows_sql or not self._exists():
            self._execute(self._index.create_sql(self._model, self._editor))

    def remove(self) -> None:
        if self._only_shows_sql or self._exists():
            self._execute(self._index.remove_sql(self._model, self._editor))

    def _execute(self, statement: object) -> None:
        self._editor.execute(statement, None)

    def _exists(self) -> bool:
        with self._connection.cursor() as cursor:
            names = self._connection.introspection.get_constraints(cursor, self._model._meta.db_table)
        return self._index.name in names


class _MySQLBuilder(_Builder):
    """The server locks the table for a moment at the start of a build, and again at its end."""

    def add(self) -> None:
        if self._only_shows_sql or not self._exists():
            # With these words, a server that would have to block writers refuses instead.
            self._execute(f"{self._index.create_sql(self._model, self._editor)} ALGORITHM=INPLACE LOCK=NONE")

    def _execute(self, statement: object) -> None:
        if self._only_shows_sql:
            return super()._execute(statement)
        if is_mariadb(self._connection):
            # Getting the lock shows that no long transaction is open, for which the build would queue.
            with lock_waits.locked_on_mariadb(self._connection, tables_tied_to([self._model])):
                pass
        with lock_waits.queueing_briefly_on_mysql(self._connection):
            return super()._execute(statement)


class _PostgreSQLBuilder(_Builder):
    """Changes no setting of the session, so that it works behind a pooler."""

    @property
    def _table(self) -> str:
        return str(self._editor.quote_name(self._model._meta.db_table))

    @property
    def _concurrently(self) -> bool:
        # PostgreSQL refuses that inside a transaction, which a test or a tool may have put around `migrate`.
        return self._only_shows_sql or not self._connection.in_atomic_block

    def add(self) -> None:
        if self._only_shows_sql or not self._is_valid():
            # An interrupted build leaves an invalid index behind.
            self.remove()
            with self._explaining_timeouts():
                self._editor.add_index(self._model, self._index, concurrently=self._concurrently)
        # With no statistics of a new column, the planner takes it for filled and ignores a partial index.
        # Statistics of an empty table would mislead it too.
        if self._only_shows_sql or self._fetch(f"SELECT 1 FROM {self._table} LIMIT 1"):
            self._execute(f"ANALYZE {self._table}")

    def remove(self) -> None:
        # The name alone could mean an index in another schema of the search path.
        if self._only_shows_sql or self._state():
            self._editor.remove_index(self._model, self._index, concurrently=self._concurrently)

    def _is_valid(self) -> bool:
        # The server goes on building after `migrate` is killed. Dropping the index then would deadlock.
        while (state := self._state()) and state[1]:
            time.sleep(0.2)
        return bool(state and state[0])

    def _state(self) -> Any:
        return self._fetch(_POSTGRESQL_STATE, [self._table, self._index.name])

    def _fetch(self, sql: str, parameters: list[str] | None = None) -> Any:
        with self._connection.cursor() as cursor:
            cursor.execute(sql, parameters)
            return cursor.fetchone()

    @contextmanager
    def _explaining_timeouts(self) -> Iterator[None]:
        try:
            yield
        except DatabaseError as error:
            if lock_waits.postgresql_state(error) in _TIMED_OUT:
                error.add_note(
                    f"Building {self._index.name} reads the whole table, and waits for open transactions. "
                    "It blocks nobody, so run migrate again with no statement_timeout or lock_timeout."
                )
            raise


def _builder(editor: BaseDatabaseSchemaEditor, model: type[models.Model], index: models.Index) -> _Builder:
    builders = {"postgresql": _PostgreSQLBuilder, "mysql": _MySQLBuilder}
    return builders.get(editor.connection.vendor, _Builder)(editor, model, index)
