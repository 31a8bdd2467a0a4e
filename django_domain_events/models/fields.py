"""Columns and indexes that behave the same on every database. Migrations import them by this path."""

import json
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, cast

import msgspec
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.backends.ddl_references import Statement
from django.db.models.fields.json import JSONExact

from django_domain_events.declarations.events.values import spell_out_floats
from django_domain_events.time_types import plain
from django_domain_events.timezones import as_configured, as_utc

# Django's fields take type arguments only in the stubs.
if TYPE_CHECKING:
    _CharField = models.CharField[Any, Any]
    _DateTimeField = models.DateTimeField[Any, Any]
else:
    _CharField, _DateTimeField = models.CharField, models.DateTimeField

# The schema editor runs whatever SQL an index returns, so an index that is not made needs a statement that
# does nothing. This is MySQL's.
_NOTHING = "DO 0"


def is_mariadb(connection: Any) -> bool:
    # Not `mysql_is_mariadb`, which MySQL Connector/Python's back end always denies.
    return connection.vendor == "mysql" and "mariadb" in connection.mysql_server_info.lower()


class UTCDateTimeField(_DateTimeField):
    """Stores UTC even under USE_TZ=False, so that a clock change moves no lease or delay."""

    def get_db_prep_value(self, value: Any, connection: BaseDatabaseWrapper, prepared: bool = False) -> Any:
        if not prepared:
            value = self.get_prep_value(value)
        if not isinstance(value, datetime):
            return value
        value = as_utc(value)
        return value if connection.features.supports_timezones else str(value.replace(tzinfo=None))

    def from_db_value(self, value: datetime | None, _: Any, connection: BaseDatabaseWrapper) -> Any:
        if value is None or connection.features.supports_timezones:
            return value
        return as_configured(value.replace(tzinfo=UTC))


def exact_collation(connection: Any) -> str:
    """That of an `ExactCharField`, on MySQL and MariaDB."""
    return "utf8mb4_nopad_bin" if is_mariadb(connection) else "utf8mb4_0900_bin"


class ExactCharField(_CharField):
    """Compares letter for letter. MySQL's default ignores case, accents and trailing spaces."""

    def db_parameters(self, connection: Any) -> Any:
        parameters: Any = super().db_parameters(connection)
        if connection.vendor == "mysql":
            parameters["collation"] = exact_collation(connection)
        return parameters


class _AsPublished(json.JSONEncoder):
    def encode(self, o: Any) -> str:
        return msgspec.json.encode(spell_out_floats(o), enc_hook=plain).decode()


class PayloadField(models.JSONField):
    """Spells a value as `publish` does.

    So a saved or loaded value comes back unchanged, and a lookup finds it where the database compares text.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        options["encoder"] = _AsPublished
        super().__init__(*arguments, **options)

    def deconstruct(self) -> Any:
        name, path, arguments, options = super().deconstruct()
        del options["encoder"]
        return name, path, arguments, options

    def db_type(self, connection: Any) -> str | None:
        if connection.vendor == "mysql" and not is_mariadb(connection):
            # MySQL's JSON type changes the last digit of one float in ten. Its JSON functions take text too.
            return "longtext CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"
        return super().db_type(connection)


@PayloadField.register_lookup
class _PayloadExact(JSONExact):
    def process_lhs(self, compiler: Any, connection: BaseDatabaseWrapper, lhs: Any = None) -> Any:
        if connection.vendor != "mysql":
            return super().process_lhs(compiler, connection, lhs)
        sql, parameters = compiler.compile(lhs or self.lhs)
        # Django passes the right side through JSON_EXTRACT, which on MariaDB changes its spacing. Do the same
        # to the left side, so that equal values compare equal.
        return _comparable(f"JSON_EXTRACT({sql}, '$')", connection), list(parameters)

    def process_rhs(self, compiler: Any, connection: BaseDatabaseWrapper) -> Any:
        sql, parameters = super().process_rhs(compiler, connection)
        return _comparable(sql, connection), parameters


def _comparable(sql: str, connection: Any) -> str:
    """On MariaDB, turn a JSON_EXTRACT into plain text.

    When it compares two extracts, MariaDB takes the quotes off one string and leaves them on the other.
    """
    return f"CONCAT({sql})" if is_mariadb(connection) else sql


class UniqueIndex(models.Index):
    """Unlike a UniqueConstraint, it can be built while running code writes to the table."""

    def create_sql(
        self, model: type[models.Model], schema_editor: BaseDatabaseSchemaEditor, using: str = "", **rest: Any
    ) -> Statement:
        statement = super().create_sql(model, schema_editor, using, **rest)
        if schema_editor.connection.vendor == "postgresql":
            # Django's own template, since a back end that wraps it may have one that is not text.
            from django.db.backends.postgresql.schema import DatabaseSchemaEditor as Plain

            statement.template = (
                Plain.sql_create_index_concurrently if rest.get("concurrently") else Plain.sql_create_index
            )
        return _made_unique(statement)


def _made_unique(statement: Statement) -> Statement:
    statement.template = str(statement.template).replace("CREATE INDEX", "CREATE UNIQUE INDEX", 1)
    return statement


class SparseIndex(models.Index):
    """Leaves out the rows in which the field `unless_null` is NULL, where the database can."""

    def __init__(self, *, unless_null: str, unique: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.unless_null = unless_null
        self.unique = unique

    def deconstruct(self) -> Any:
        path, arguments, options = super().deconstruct()
        return path, arguments, {**options, "unless_null": self.unless_null, "unique": self.unique}

    def create_sql(
        self, model: type[models.Model], schema_editor: BaseDatabaseSchemaEditor, using: str = "", **rest: Any
    ) -> Statement:
        partial = schema_editor.connection.features.supports_partial_indexes
        condition = models.Q((f"{self.unless_null}__isnull", False)) if partial else None
        if self.unique and partial:
            constraint: Any = models.UniqueConstraint(fields=self.fields, name=self.name, condition=condition)
            return cast(Statement, constraint.create_sql(model, schema_editor))
        index = models.Index(fields=self.fields, name=self.name, condition=condition)
        statement = index.create_sql(model, schema_editor, using, **rest)
        # Without a condition, a UniqueConstraint would be a constraint of the table and not an index.
        return _made_unique(statement) if self.unique else statement


class SparseOnlyIndex(SparseIndex):
    """A SparseIndex that is not made on a database without partial indexes.

    There it would only duplicate another index on the same fields.
    """

    def create_sql(
        self, model: type[models.Model], schema_editor: BaseDatabaseSchemaEditor, using: str = "", **rest: Any
    ) -> Statement:
        if not schema_editor.connection.features.supports_partial_indexes:
            return Statement(_NOTHING)
        return super().create_sql(model, schema_editor, using, **rest)

    def remove_sql(
        self, model: type[models.Model], schema_editor: BaseDatabaseSchemaEditor, **rest: Any
    ) -> Any:
        if not schema_editor.connection.features.supports_partial_indexes:
            return Statement(_NOTHING)
        return super().remove_sql(model, schema_editor, **rest)
