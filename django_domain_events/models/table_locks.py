"""Lets a migration alter a table beside running code. Migrations import it by this path."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from django.db import migrations, models, transaction
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.operations.base import Operation
from django.db.migrations.state import ProjectState

from django_domain_events.models import lock_waits
from django_domain_events.models.fields import is_mariadb


class WithTablesLocked(migrations.SeparateDatabaseAndState):
    """Runs operations on the fields of an existing table, once that is locked."""

    def __init__(self, operations: Sequence[Operation]) -> None:
        super().__init__(database_operations=operations, state_operations=operations)

    def deconstruct(self) -> tuple[str, list[Any], dict[str, Any]]:
        return type(self).__name__, [self.database_operations], {}

    def database_forwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        steps = self._steps(app_label, from_state)
        with self._locked(app_label, schema_editor, from_state):
            for operation, before, after in steps:
                operation.database_forwards(app_label, schema_editor, before, after)

    def database_backwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        steps = self._steps(app_label, to_state)
        with self._locked(app_label, schema_editor, from_state):
            for operation, before, after in reversed(steps):
                operation.database_backwards(app_label, schema_editor, after, before)

    def describe(self) -> str:
        return "; ".join(operation.describe() for operation in self.database_operations)

    def _steps(
        self, app_label: str, state: ProjectState
    ) -> list[tuple[Operation, ProjectState, ProjectState]]:
        """Each operation with the states before and after it. Building those is too slow for under a lock."""
        steps = []
        for operation in self.database_operations:
            after = state.clone()
            operation.state_forwards(app_label, after)
            steps.append((operation, state, after))
            state = after
        return steps

    def _locked(
        self, app_label: str, schema_editor: BaseDatabaseSchemaEditor, state: ProjectState
    ) -> AbstractContextManager[None]:
        operations: Sequence[Any] = self.database_operations
        altered = {state.apps.get_model(app_label, operation.model_name) for operation in operations}
        # A router may keep the tables out of this database, or out of a tenant's schema.
        here = [model for model in altered if self.allow_migrate_model(schema_editor.connection.alias, model)]
        return tables_locked(here, schema_editor)


@contextmanager
def tables_locked(
    altered: Sequence[type[models.Model]], schema_editor: BaseDatabaseSchemaEditor
) -> Iterator[None]:
    connection = schema_editor.connection
    if schema_editor.collect_sql or not altered:
        yield
    elif connection.vendor == "postgresql":
        with transaction.atomic(connection.alias):
            for model in altered:
                lock_waits.lock_on_postgresql(connection, model._meta.db_table)
            yield
    elif connection.vendor == "mysql":
        locking = (
            lock_waits.locked_on_mariadb(connection, tables_tied_to(altered))
            if is_mariadb(connection)
            else nullcontext()
        )
        # MySQL, and an account that may not lock tables, leave it to each statement to take its locks.
        with locking, lock_waits.queueing_briefly_on_mysql(connection):
            yield
    else:
        yield


def tables_tied_to(altered: Sequence[type[models.Model]]) -> list[str]:
    """These models' tables, and those of the app that foreign keys lead to from there.

    MariaDB locks the tied tables too when it alters one. A transaction that has used one of them and goes on
    to another would deadlock with the migration, unless that has locked them all first.
    """
    found, waiting = set(), list(altered)
    while waiting:
        options = waiting.pop()._meta
        found.add(options.db_table)
        related: list[Any] = [field.related_model for field in options.get_fields() if field.is_relation]
        waiting += [
            model
            for model in related
            if model._meta.app_label == options.app_label and model._meta.db_table not in found
        ]
    return sorted(found)
