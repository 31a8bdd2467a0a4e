"""Lets a data migration publish, although some of the app's own migrations may not have run yet.

No dependency can make them all run first. Django refuses a history in which a migration was applied before
its dependency, so one on "__latest__" would break `migrate` whenever a release adds a migration. Projects
depend on our first migration instead, and until the others have run, a publish writes only its columns.
"""

import inspect
import pkgutil
import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.db import OperationalError, ProgrammingError, transaction
from django.db.migrations.recorder import MigrationRecorder
from django.db.models import QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import NewEvent


@dataclass
class _Run:
    """One run of `migrate`."""

    up_to_date: set[Backend] = field(default_factory=set)
    afterwards: dict[Backend, Callable[[Backend], None]] = field(default_factory=dict)


_latest_run: ContextVar[_Run | None] = ContextVar("domain_events_migrate", default=None)
_MIGRATING_MODULES = ("django.core.management.commands.migrate", "django.db.migrations.executor")


def on_pre_migrate(**arguments: Any) -> None:
    _latest_run.set(_Run())


def on_post_migrate(**arguments: Any) -> None:
    if run := _latest_run.get():
        _latest_run.set(None)
        for db, step in run.afterwards.items():
            step(db)


def when_not_migrating(step: Callable[[Backend], None], db: Backend) -> None:
    """Call `step(db)` now. While `migrate` runs, call it once at the end instead."""
    if run := _current_run():
        run.afterwards[db] = step
    else:
        step(db)


def tables_are_outdated(db: Backend) -> bool:
    """Whether `migrate` is running, and has yet to apply some of the app's migrations to this database.

    Raises ImproperlyConfigured if the tables do not exist.
    """
    run = _current_run()
    if run is None or db in run.up_to_date:
        return False
    _require(
        db.deliveries,
        f"A migration publishes an event, but cannot read the events' tables in database {db.alias!r}. "
        'Add ("domain_events", "0001_initial") to its dependencies. With several databases, also pass '
        "using=schema_editor.connection.alias, and publish only where your routers allow those tables.",
    )
    if _own_migrations() <= MigrationRecorder(db.connection).applied_migrations().keys():
        run.up_to_date.add(db)
    return db not in run.up_to_date


def needs_first_format(db: Backend, tenant: str | None) -> bool:
    """Whether a publish may write only the first migration's columns.

    Those cannot hold a tenant, so this raises ImproperlyConfigured if one is given before its column exists.
    """
    is_outdated = tables_are_outdated(db)
    if is_outdated and tenant is not None:
        # Ask the table. django-tenants keeps a record of migrations in each schema, which may lag behind it.
        _require(
            db.events.filter(tenant=tenant, pk=0),
            "A migration publishes an event with a tenant, before the events' table has a column for it. "
            'Add ("domain_events", "0009_event_tenants") to its dependencies, or pass tenant=None.',
        )
    return is_outdated and tenant is None


def require_groups(db: Backend) -> None:
    """Raises ImproperlyConfigured if `migrate` has yet to add what a publish with `then` writes."""
    _require(
        db.events.filter(pk=0).exclude(then_uuid=None),
        "A migration publishes with then=, before the tables for groups exist. "
        'Add ("domain_events", "0020_group_members") to its dependencies.',
    )


def reduce_to_first_format(events: Sequence[NewEvent]) -> None:
    """Drop what the first migration has no columns for. Without `not_for`, a backfill calls `when` again."""
    for event in events:
        event.not_for = None
        for delivery in event.deliveries:
            delivery.partition_key = delivery.partition_label = None


def _current_run() -> _Run | None:
    if (run := _latest_run.get()) is None:
        return None
    # A `migrate` that fails sends no signal, so only the stack shows whether it is still running.
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return run if any(module in _MIGRATING_MODULES for module in callers) else None


def _require(rows: QuerySet[Any], otherwise: str) -> None:
    # Introspection would miss tables that are further along PostgreSQL's search path, so try a query.
    try:
        with transaction.atomic(rows.db):
            rows.exists()
    except (OperationalError, ProgrammingError) as error:
        raise ImproperlyConfigured(otherwise) from error


def _own_migrations() -> set[tuple[str, str]]:
    folder = import_module("django_domain_events.migrations").__path__
    return {("domain_events", module.name) for module in pkgutil.iter_modules(folder)}
