"""Makes the app's tables hold all of Unicode on MySQL and MariaDB. Migrations import it by this path.

A table there takes its database's character set, which may be latin1 or utf8mb3. Storing other characters
then fails. A migration that adds a table must run `convert_to_unicode` after it.
"""

import re
from collections.abc import Iterator
from typing import Any

from django.apps.registry import Apps
from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.loader import MigrationLoader

from django_domain_events.models.table_locks import tables_locked

_APP = "domain_events"
_UNICODE = "utf8mb4"
_NARROW_TABLE = f"""
SELECT table_name FROM information_schema.tables
WHERE table_schema = DATABASE() AND table_name = %s AND table_collation NOT LIKE '{_UNICODE}%%'
"""
_NARROW_COLUMNS = f"""
SELECT column_name FROM information_schema.columns
WHERE table_schema = DATABASE() AND table_name = %s AND character_set_name <> '{_UNICODE}'
"""
_SET_NAMES = re.compile(r"\b(?:NAMES|CHARSET|CHARACTER\s+SET)\s+['\"`]?(\w+)", re.IGNORECASE)


def convert_to_unicode(apps: Apps, schema_editor: BaseDatabaseSchemaEditor, app_label: str = _APP) -> None:
    """Alters only what is not utf8mb4 yet, so an interrupted run can be repeated."""
    if schema_editor.connection.vendor != "mysql":
        return
    own_models = apps.get_app_config(app_label).get_models()
    statements = {model: list(_alterations(model, schema_editor)) for model in own_models}
    altered = [model for model in statements if statements[model]]
    with tables_locked(altered, schema_editor):
        for model in altered:
            for sql, parameters in statements[model]:
                schema_editor.execute(sql, parameters)


def convert_unmigrated_tables(*, using: str, app_config: Any, **kwargs: object) -> None:
    """Receives post_migrate, because a test database may be made without running any migration."""
    connection = connections[using]
    if connection.vendor == "mysql" and MigrationLoader.migrations_module(_APP)[0] is None:
        with connection.schema_editor() as schema_editor:
            convert_to_unicode(app_config.apps, schema_editor)


def connection_advice(connection: BaseDatabaseWrapper) -> list[str]:
    """What to change in a connection's options so that all of Unicode reaches the tables."""
    if connection.vendor != "mysql":
        return []
    options = connection.settings_dict["OPTIONS"]
    # The character set that is set last is in force.
    *_, character_set = options.get("charset", _UNICODE), *_SET_NAMES.findall(options.get("init_command", ""))
    if str(character_set).lower() == _UNICODE:
        return []
    return [
        f"Its connection uses the character set {character_set}, so an event or an error with other "
        f'characters, such as emoji, cannot be stored. Use {_UNICODE} in DATABASES["{connection.alias}"]'
        '["OPTIONS"].'
    ]


def _alterations(
    model: type[models.Model], schema_editor: BaseDatabaseSchemaEditor
) -> Iterator[tuple[str, list[Any]]]:
    table, quote = model._meta.db_table, schema_editor.quote_name
    # CONVERT TO CHARACTER SET would replace the exact collations. So change the table's default, and then
    # define each narrow column again, which gives it that default or its own collation.
    if _names(schema_editor, _NARROW_TABLE, table):
        yield f"ALTER TABLE {quote(table)} DEFAULT CHARACTER SET {_UNICODE}", []
    narrow = _names(schema_editor, _NARROW_COLUMNS, table)
    clauses, parameters = [], []
    for field in model._meta.local_fields:
        # A UUID is hexadecimal in any character set, and converting it would copy the table of events.
        if field.column in narrow and not isinstance(field, models.UUIDField):
            definition: Any = schema_editor.column_sql(model, field)
            # The unique index stays, and naming it again would add a second one.
            clauses.append(f"MODIFY {quote(field.column)} {definition[0].removesuffix(' UNIQUE')}")
            parameters += definition[1]
    if clauses:
        yield f"ALTER TABLE {quote(table)} {', '.join(clauses)}", parameters


def _names(schema_editor: BaseDatabaseSchemaEditor, sql: str, table: str) -> set[str]:
    with schema_editor.connection.cursor() as cursor:
        cursor.execute(sql, [table])
        return {name for (name,) in cursor.fetchall()}
