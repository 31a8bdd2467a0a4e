"""Creates PostgreSQL functions along with the tables. Migrations import this module by its path."""

from collections.abc import Mapping
from typing import Any, ClassVar

from django.db import migrations, models
from django.db.backends.base.schema import BaseDatabaseSchemaEditor


class DatabaseFunction(models.BaseConstraint):
    """It poses as a constraint so that Django creates it with the table.

    That also works in a test database that is made without migrations.
    """

    #: The statement that creates each function, by name. A migration holds only the name, and old code calls
    #: the function during a deploy. So a released text never changes: add a function with another name.
    texts: ClassVar[Mapping[str, str]]

    def constraint_sql(self, model: Any, schema_editor: BaseDatabaseSchemaEditor | None) -> Any:
        if schema_editor:
            schema_editor.deferred_sql.append(self.create_sql(model, schema_editor))

    def create_sql(self, model: Any, schema_editor: BaseDatabaseSchemaEditor | None) -> Any:
        return _on_postgresql(schema_editor, self.texts[self.name])

    def remove_sql(self, model: Any, schema_editor: BaseDatabaseSchemaEditor | None) -> Any:
        return _on_postgresql(schema_editor, f"DROP FUNCTION IF EXISTS {self.name}")

    def validate(self, *arguments: Any, **options: Any) -> None:
        """It constrains nothing."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DatabaseFunction) and other.name == self.name


class AddFunction(migrations.AddConstraint):
    """Only PostgreSQL has the functions. To add or remove a constraint, SQLite would copy the whole table."""

    def database_forwards(self, app_label: str, schema_editor: Any, *states: Any, **named: Any) -> None:
        if schema_editor.connection.vendor == "postgresql":
            super().database_forwards(app_label, schema_editor, *states, **named)

    def database_backwards(self, app_label: str, schema_editor: Any, *states: Any, **named: Any) -> None:
        if schema_editor.connection.vendor == "postgresql":
            super().database_backwards(app_label, schema_editor, *states, **named)


def _on_postgresql(schema_editor: BaseDatabaseSchemaEditor | None, sql: str) -> str:
    # The schema editor runs whatever SQL a constraint returns, so other databases get a harmless statement.
    return sql if schema_editor and schema_editor.connection.vendor == "postgresql" else "SELECT 1"
