"""Even adding a nullable column can deadlock with a transaction that is under way."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from io import StringIO

import pytest
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction
from django.db.migrations.loader import MigrationLoader
from django.test.utils import CaptureQueriesContext

from django_domain_events.models import Delivery, Event
from tests.backends.migrating import migrate_during, publish_in_two_steps, rows
from tests.support.database import migrate, query

NEW_INDEXES = {"domain_events_delivery_ready": Delivery, "domain_events_event_tenant": Event}
WAIT_A_SECOND = {"postgresql": "SET lock_timeout = 1000", "mysql": "SET SESSION lock_wait_timeout = 1"}


def indexes():
    with connection.cursor() as cursor:
        tables = [model._meta.db_table for model in NEW_INDEXES.values()]
        return {name for table in tables for name in connection.introspection.get_constraints(cursor, table)}


def later_migrations():
    return sorted(name for app, name in MigrationLoader(None).disk_migrations if app == "domain_events")[1:]


def change_failed_attempts_and_then_deliveries():
    query("DELETE FROM domain_events_failedattempt")
    yield
    rows("Delivery").update(status="pending")


def read_and_then_change_a_subscriber_s_state():
    rows("SubscriberState").count()
    yield
    rows("SubscriberState").create(name="books")


@pytest.mark.only_on("postgresql", "mariadb")
@pytest.mark.parametrize(
    ("start", "work"),
    [
        ("0002", publish_in_two_steps),
        ("0002", change_failed_attempts_and_then_deliveries),
        ("0005", read_and_then_change_a_subscriber_s_state),
    ],
)
def test_a_migration_and_a_transaction_that_is_under_way_both_finish(transactional_db, request, start, work):
    request.addfinalizer(migrate)
    migrate(start)

    migrate_during(work)

    assert ("domain_events", later_migrations()[-1]) in MigrationLoader(connection).applied_migrations


@pytest.mark.only_on("postgresql")
def test_no_migration_locks_two_tables_that_running_code_uses(transactional_db, request):
    request.addfinalizer(migrate)
    migrate("0001")
    locked = {}

    for name in later_migrations():
        existing = set(connection.introspection.table_names())
        if not MigrationLoader(None).get_migration("domain_events", name).atomic:
            migrate(name)
            continue
        with transaction.atomic():
            migrate(name)
            locks = query(
                "SELECT relation::regclass::text FROM pg_locks WHERE pid = pg_backend_pid() "
                "AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')"
            )
        locked[name] = existing & {table for (table,) in locks}

    assert max(map(len, locked.values())) == 1, locked
    assert locked["0007_partition_tables"] == set()


@pytest.mark.only_on("mariadb")
def test_showing_a_migration_s_sql_locks_nothing(transactional_db):
    with CaptureQueriesContext(connection) as queries:
        sql = call_command("sqlmigrate", "domain_events", "0004", stdout=StringIO())

    assert "ADD COLUMN `published_by`" in sql
    assert not [one for one in queries if "LOCK TABLES" in one["sql"]]


@pytest.mark.only_on("postgresql", "mariadb")
@pytest.mark.parametrize("start", ["0002", "0010"])
def test_publishers_go_on_while_a_migration_waits_for_a_long_transaction(transactional_db, request, start):
    request.addfinalizer(migrate)
    migrate(start)

    def publish_or_time_out():
        with closing(connection):
            query(WAIT_A_SECOND[connection.vendor])
            list(publish_in_two_steps())

    def stay_open_while_another_publishes():
        list(publish_in_two_steps())
        yield
        with ThreadPoolExecutor() as pool:
            pool.submit(publish_or_time_out).result()

    migrate_during(stay_open_while_another_publishes)

    assert Delivery.objects.count() == 2
    assert set(NEW_INDEXES) <= indexes()


def test_the_indexes_are_built_although_an_interrupted_run_has_left_one(transactional_db, request):
    request.addfinalizer(migrate)
    migrate("0011")
    migrate("0010", fake=True)
    with connection.schema_editor() as editor:
        [index] = [index for index in Event._meta.indexes if index.name in NEW_INDEXES]
        editor.remove_index(Event, index)

    migrate()
    assert set(NEW_INDEXES) <= indexes()

    migrate("0010")
    assert not set(NEW_INDEXES) & indexes()


@pytest.mark.only_on("postgresql")
def test_a_build_that_times_out_says_what_to_do_and_its_invalid_index_is_replaced(transactional_db, request):
    def invalid_indexes():
        return query("SELECT indexrelid::regclass::text FROM pg_index WHERE NOT indisvalid")

    def migrate_with_a_timeout():
        with closing(connection):
            query("SET lock_timeout = 10")
            migrate()

    request.addfinalizer(migrate)
    migrate("0010")
    with ThreadPoolExecutor() as pool, transaction.atomic():
        list(publish_in_two_steps())
        error = pool.submit(migrate_with_a_timeout).exception()
    assert "run migrate again with no statement_timeout or lock_timeout" in error.__notes__[0]
    assert invalid_indexes() == [("domain_events_delivery_ready",)]

    migrate()

    assert invalid_indexes() == []
    assert set(NEW_INDEXES) <= indexes()
    assert query(
        "SELECT null_frac FROM pg_stats WHERE attname = 'ready_at' AND tablename LIKE '%delivery'"
    ) == [(1,)]


def test_the_indexes_sql_can_be_shown_in_both_directions(transactional_db):
    show = partial(call_command, "sqlmigrate", "domain_events", "0011", stdout=StringIO())
    online = {"postgresql": "CREATE INDEX CONCURRENTLY", "mysql": "LOCK=NONE", "sqlite": "CREATE INDEX"}

    assert show().count(online[connection.vendor]) == 2
    assert show(backwards=True).count("DROP INDEX") == 2
    assert "BEGIN" not in show()


def test_an_earlier_releases_deliveries_stay_unique_and_keep_their_ids_unused(transactional_db, request):
    request.addfinalizer(migrate)
    migrate("0014")
    migrate("0013", fake=True)
    list(publish_in_two_steps())
    deleted = rows("Delivery").get().pk
    rows("Delivery").all().delete()

    migrate()

    list(publish_in_two_steps())
    first = Delivery.objects.get()
    assert first.pk > deleted
    same = {name: getattr(first, name) for name in ("event_id", "subscriber", "status", "first_due_at")}
    with pytest.raises(IntegrityError):
        rows("Delivery").create(**same)
    Delivery.objects.create(**same, target="ada", target_key=1).failed_attempts.create(
        number=1, failed_at=first.first_due_at, seconds=0
    )

    migrate("0014")
    assert rows("Delivery").get().pk == first.pk
