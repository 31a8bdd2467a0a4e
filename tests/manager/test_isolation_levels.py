"""Projects above READ COMMITTED keep their level, and the app's own statements cause them no conflicts."""

import logging
import re
from contextlib import closing, contextmanager

import pytest
from django.db import connection, connections, transaction

from django_domain_events import RetryPolicy, publish, publish_group
from django_domain_events.models import Delivery, Event
from tests.support import scripted
from tests.support.project import ROOT
from tests.support.threads import together, uncommitted
from tests.testapp.models import Note


def query(sql, using=connection):
    with using.cursor() as cursor:
        cursor.execute(sql)
        return [row[0] for row in cursor.fetchall()] if cursor.description else []


def set_server_default(project, level):
    """For the processes that start from now on."""
    options = {"options": "-c default_transaction_isolation=" + level.replace(" ", r"\ ")}
    project.settings["DATABASES"] = {
        one.alias: one.settings_dict | {"OPTIONS": options} for one in connections.all()
    }


@pytest.fixture
def set_option(project, monkeypatch):
    """Sets Django's own option, here and in the processes that start from now on."""

    def choose(level):
        if connection.vendor == "postgresql":
            from django.db.backends.postgresql.psycopg_any import IsolationLevel

            level = IsolationLevel[level.upper().replace(" ", "_")]
        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "isolation_level", level)
        connection.close()

    yield choose
    connection.close()


@contextmanager
def no_serializable_reads():
    """Each such read can fail another transaction. PostgreSQL remembers it while an older one is open."""
    reads = (
        "SELECT relname || ' by ' || virtualtransaction "
        "FROM pg_locks JOIN pg_class ON pg_class.oid = relation "
        "WHERE mode = 'SIReadLock' AND starts_with(relname, 'domain_events_') "
        "AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    )
    with closing(connection.copy()) as older:
        query("BEGIN ISOLATION LEVEL SERIALIZABLE", older)
        query("SELECT 1", older)
        # An open transaction in any database of the server also keeps the reads of earlier tests.
        earlier = set(query(reads))
        yield
        assert set(query(reads)) - earlier == set()


def wait_for_blocked(project, count):
    blocked = (
        "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
    )
    project.wait_until(lambda: len(query(blocked)) == count, "transactions to block")


def note_the_level(data):
    Note.objects.create(text=query("SHOW transaction_isolation")[0])


def write_and_wait_at_commit(data):
    note_the_level(data)
    query(
        "CREATE TEMPORARY TABLE gate (n int) ON COMMIT DROP;"
        "CREATE FUNCTION pg_temp.wait() RETURNS trigger LANGUAGE plpgsql AS "
        "'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';"
        "CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON gate INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION pg_temp.wait();"
        "INSERT INTO gate VALUES (1)"
    )


def notes():
    return list(Note.objects.values_list("text", flat=True))


@pytest.mark.only_on("postgresql")
def test_at_a_serializable_default_a_manager_and_its_acknowledgements_conflict_with_nothing(project):
    set_server_default(project, "serializable")
    project.subscribe("first", handler=write_and_wait_at_commit, atomic=True)
    project.subscribe("second", handler=write_and_wait_at_commit, atomic=True)
    project.subscribe("plain")
    project.subscribe("ordered", ordered_by="n", concurrency=1)
    publish("job", {"n": 1, "do": {"ordered": "give_up"}})
    # The planner now knows the table to be small, and would rather read all of it.
    query("ANALYZE domain_events_delivery")

    with no_serializable_reads():
        with uncommitted(lambda: query("SELECT pg_advisory_xact_lock(1)")):
            manager = project.command("run_event_manager", "--once", "--threads", "4")
            wait_for_blocked(project, 2)
        assert manager.wait() == 0
        outcomes = sorted(Delivery.objects.values_list("status", "attempts"))
        assert outcomes == [("failed", 1)] + [("succeeded", 1)] * 3

    assert notes() == ["serializable"] * 2


@pytest.mark.only_on("postgresql")
def test_eager_mode_reads_nothing_at_a_servers_serializable_default(project):
    set_server_default(project, "serializable")
    project.settings["DOMAIN_EVENTS"] = {"EAGER": True}
    project.subscribe("ordered", ordered_by="n")
    project.subscribe("ledger", handler=note_the_level, atomic=True)
    script = "import django_domain_events as events; events.publish_group('job', [{'n': 1}, {'n': 1}])"

    with no_serializable_reads():
        assert project.command("shell", "-c", script).wait() == 0

    assert project.statuses() == {"succeeded": 4}
    assert notes() == ["serializable"] * 2


@pytest.mark.only_on("postgresql")
def test_djangos_option_applies_to_the_handler_and_not_to_the_claim(project, set_option):
    project.subscribe("ledger", handler=note_the_level, atomic=True, ordered_by="n")
    publish("job", {"n": 1})
    set_option("serializable")

    with no_serializable_reads():
        assert project.run_due() == ["succeeded"]

    assert notes() == ["serializable"]


@pytest.mark.only_on("postgresql")
def test_a_publishers_transaction_keeps_its_level(project, set_option):
    set_option("serializable")
    with transaction.atomic():
        publish("job", {})
        assert query("SHOW transaction_isolation") == ["serializable"]


@pytest.mark.only_on("postgresql")
def test_without_the_foreign_key_that_the_docs_drop_a_serializable_publish_reads_nothing(project, set_option):
    page = (ROOT / "docs/guides/deployment.md").read_text(encoding="utf-8")
    drop, name = re.search(r"ALTER TABLE \w+ DROP CONSTRAINT (\w+)", page).group(0, 1)
    [definition] = query(f"SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conname = '{name}'")
    project.subscribe("ordered", ordered_by="n")
    set_option("serializable")

    query(drop)
    try:
        with no_serializable_reads(), transaction.atomic():
            publish("job", {"n": 1})
            publish_group("job", [{"n": 1}] * 2)
    finally:
        query(f"ALTER TABLE domain_events_delivery ADD CONSTRAINT {name} {definition}")

    assert project.run_due() == ["succeeded"] * 3


@pytest.mark.only_on("postgresql")
@pytest.mark.parametrize("level", ["repeatable read", "serializable"])
def test_a_publish_in_autocommit_that_loses_the_race_for_a_key_returns_the_duplicate(project, level):
    set_server_default(project, level)
    script = "import django_domain_events as e; assert not e.publish('job', {}, idempotency_key=1).created"

    with uncommitted(lambda: publish("job", {}, idempotency_key=1)):
        loser = project.command("shell", "-c", script)
        wait_for_blocked(project, 1)

    assert loser.wait() == 0, loser.output
    assert Event.objects.count() == 1


@pytest.mark.only_on("postgresql")
def test_a_serializable_handler_that_extends_its_timeout_is_acknowledged(project, set_option):
    set_option("serializable")
    project.subscribe("ledger", handler=scripted.handler, atomic=True)
    publish("job", {"do": "set_timeout 50s"})

    assert project.run_due() == ["succeeded"]


def overtake_the_acknowledgement():
    Note.objects.count()
    together(lambda: Delivery.objects.update(last_error=""))


def overtake_a_write():
    if connection.vendor == "mysql":
        query("SET SESSION innodb_snapshot_isolation = ON")
    Note.objects.count()
    together(lambda: Note.objects.update(text="theirs"))
    Note.objects.update(text="ours")


def overtake_the_commit():
    def read_and_write():
        Note.objects.create(text=str(Note.objects.count()))

    read_and_write()
    together(transaction.atomic(read_and_write))


@pytest.mark.parametrize(
    ("level", "conflict"),
    [
        pytest.param("repeatable read", overtake_a_write, marks=pytest.mark.only_on("postgresql", "mariadb")),
        pytest.param("serializable", overtake_the_acknowledgement, marks=pytest.mark.only_on("postgresql")),
        pytest.param("serializable", overtake_the_commit, marks=pytest.mark.only_on("postgresql")),
    ],
)
def test_an_atomic_handler_that_loses_a_conflict_runs_again_quietly_and_uncharged(
    project, set_option, caplog, level, conflict
):
    conflicts = [conflict]

    def handler(data):
        if conflicts:
            conflicts.pop()()

    set_option(level)
    Note.objects.create()
    project.subscribe("ledger", handler=handler, atomic=True, retry=RetryPolicy(max_attempts=1))
    publish("job", {})

    assert project.run_due()[0] == "postponed"
    project.wait_until(lambda: project.run_due() or project.statuses()["succeeded"])

    assert list(Delivery.objects.values_list("status", "attempts")) == [("succeeded", 1)]
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []


@pytest.mark.only_on("postgresql")
def test_a_handler_that_always_conflicts_fails_at_its_policys_max_age(project, set_option):
    def handler(data):
        overtake_the_acknowledgement()

    set_option("repeatable read")
    project.subscribe("ledger", handler=handler, atomic=True, retry=RetryPolicy(max_age=0.1))
    publish("job", {})

    project.wait_until(lambda: "failed" in project.run_due())

    assert "could not serialize" in Delivery.objects.get().last_error


@pytest.mark.only_on("postgresql")
def test_a_conflict_costs_an_attempt_if_the_handler_is_not_atomic(project, set_option):
    def handler(data):
        with transaction.atomic():
            overtake_the_commit()

    set_option("serializable")
    project.subscribe("ledger", handler=handler)
    publish("job", {})

    assert project.run_due() == ["retrying"]


@pytest.mark.only_on("mysql")
def test_on_serializable_mysql_running_a_delivery_does_not_wait_for_a_publisher(project, set_option):
    set_option("serializable")
    query("SET SESSION innodb_lock_wait_timeout = 1")
    project.subscribe("ordered", ordered_by="n")
    publish("job", {"n": 1})

    with uncommitted(lambda: publish("job", {"n": 1})):
        assert project.run_due() == ["succeeded"]
