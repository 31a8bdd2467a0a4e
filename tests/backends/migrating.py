"""Runs a migration while a transaction is under way."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event
from uuid import uuid4

from django.db import connection, transaction
from django.db.migrations.loader import MigrationLoader
from django.utils import timezone

from tests.support.database import migrate, query
from tests.support.waiting import wait_until

WAITING = {
    "mysql": "SELECT 1 FROM information_schema.processlist "
    "WHERE db = DATABASE() AND info LIKE 'ALTER%' AND time_ms > 200",
    "postgresql": "SELECT 1 FROM pg_locks WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))",
}


def rows(name):
    state = MigrationLoader(connection).project_state(("domain_events", "0001_initial"))
    return state.apps.get_model("domain_events", name).objects


def publish_in_two_steps():
    now = timezone.now()
    event = rows("Event").create(uuid=uuid4(), correlation_id=uuid4(), published_at=now, available_at=now)
    yield
    rows("Delivery").create(event_id=event.pk, subscriber="books", status="pending", first_due_at=now)


def migrate_during(work, *target):
    """`work` is a generator function. It runs in one transaction, and the migration starts at its yield."""
    steps, locking = work(), Event()

    def note_locking(execute, sql, *rest):
        if sql.startswith("LOCK TABLES") or "FROM pg_locks" in sql:
            locking.set()
        return execute(sql, *rest)

    def upgrade():
        with closing(connection), connection.execute_wrapper(note_locking):
            if connection.vendor == "mysql":
                # The server does not see this deadlock, and would wait 50 seconds.
                connection.cursor().execute("SET SESSION innodb_lock_wait_timeout = 2")
            migrate(*target)

    with ThreadPoolExecutor() as pool:
        with transaction.atomic():
            next(steps)
            migration = pool.submit(upgrade)
            wait_until(
                lambda: locking.is_set() or migration.done() or query(WAITING[connection.vendor]),
                "the migration to wait or end",
            )
            next(steps, None)
        migration.result()
