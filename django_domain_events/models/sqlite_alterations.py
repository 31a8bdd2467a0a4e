"""Operations for which Django would copy a table on SQLite. Migrations import them by this path."""

from django.db import migrations
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.state import ProjectState


class AddFieldInPlace(migrations.AddField):
    """For a field with a constant `db_default`, which SQLite can add without copying the table."""

    def database_forwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        model = to_state.apps.get_model(app_label, self.model_name)
        if schema_editor.connection.vendor != "sqlite":
            super().database_forwards(app_label, schema_editor, from_state, to_state)
        elif self.allow_migrate_model(schema_editor.connection.alias, model):
            BaseDatabaseSchemaEditor.add_field(schema_editor, model, model._meta.get_field(self.name))


class RemoveConstraintKeepingIds(migrations.RemoveConstraint):
    """SQLite must copy the table for this, and the copy would hand out the ids of deleted rows again."""

    def database_forwards(
        self,
        app_label: str,
        schema_editor: BaseDatabaseSchemaEditor,
        from_state: ProjectState,
        to_state: ProjectState,
    ) -> None:
        table, last_id = to_state.apps.get_model(app_label, self.model_name)._meta.db_table, None
        if schema_editor.connection.vendor == "sqlite" and not schema_editor.collect_sql:
            with schema_editor.connection.cursor() as cursor:
                cursor.execute("SELECT MAX(seq) FROM sqlite_sequence WHERE name = %s", [table])
                [last_id] = cursor.fetchone()
        super().database_forwards(app_label, schema_editor, from_state, to_state)
        if last_id:
            schema_editor.execute("DELETE FROM sqlite_sequence WHERE name = %s", [table])
            schema_editor.execute("INSERT INTO sqlite_sequence (name, seq) VALUES (%s, %s)", [table, last_id])
