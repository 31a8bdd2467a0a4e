"""Other writers, and their locks."""

import os
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from django.db import connection, connections, transaction
from django.utils import timezone

from django_domain_events import operations, publish, publish_group
from django_domain_events.models import Delivery, Event
from tests.faults import sabotage
from tests.faults.acts import ordinary
from tests.faults.handlers import AT_ONCE, NEVER, ask, subscribe
from tests.faults.processes import workers_of
from tests.testapp.models import Note

pytestmark = pytest.mark.faults

WEB_PROCESS = """
import django
django.setup()
from django.db import OperationalError
from django_domain_events import publish
for n in range(100):
    while True:
        try:
            publish("job", {"n": n, "do": "write"})
            break
        except OperationalError:
            pass
"""


@pytest.mark.slow
@pytest.mark.only_on("sqlite")
def test_on_stock_sqlite_waiting_ten_seconds_for_the_write_lock_costs_no_attempt_and_no_rerun(
    project, stock_sqlite
):
    project.subscribe("plain", retry=NEVER)
    project.subscribe("atomic", retry=NEVER, atomic=True)
    subscribe(project, "sync", retry=NEVER)
    subscribe(project, "async", retry=NEVER, is_async=True)
    manager = project.manager("--processes", "3")
    assert '"transaction_mode": "IMMEDIATE"' in manager.output
    workers = workers_of(manager)
    ask("sync", ordinary.wait_and_write)
    ask("sync", ordinary.wait_and_write_in_a_transaction)
    ask("async", ordinary.await_gate_and_write)
    project.wait_until(lambda: len(project.runs()) == 3)
    web = project.start("-c", WEB_PROCESS)
    project.wait_until(lambda: len(project.runs()) > 10)

    with closing(sqlite3.connect(stock_sqlite, timeout=60, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        project.open("go")
        time.sleep(10)

    assert web.wait() == 0, web.output
    project.wait_until(lambda: sum(run.ok for run in project.runs()) == 203)
    assert manager.stop() == 0
    assert set(Delivery.objects.values_list("status", "attempts")) == {("succeeded", 1)}
    assert len(project.runs()) == Note.objects.count() == 203
    assert {run.pid for run in project.runs()} <= workers


@pytest.mark.slow
@pytest.mark.only_on("sqlite")
def test_leases_that_ran_out_behind_an_atomic_handlers_write_lock_are_renewed_and_not_taken_over(
    project, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 3, "POLL_INTERVAL": 0.1}
    subscribe(project, "plain")
    subscribe(project, "atomic", atomic=True)
    project.managers(2)
    plain = ask("plain", ordinary.wait)
    project.wait_until(project.runs)

    ask("atomic", ordinary.write_until_unlocked)

    def lease_left():
        return (Delivery.objects.get(id=plain.id).due_at - timezone.now()).total_seconds()

    project.wait_until(lambda: lease_left() < -3, "the lease to be long over")
    project.open("unlock")
    project.wait_until(lambda: lease_left() > 0, "a heartbeat")
    project.open("go")

    project.wait_for(succeeded=2)
    assert len(project.runs()) == 2


@pytest.mark.only_on("sqlite")
def test_an_idle_manager_takes_no_write_lock_between_its_heartbeats(project, stock_sqlite, settings):
    settings.DOMAIN_EVENTS = {"LEASE": "1 hour", "POLL_INTERVAL": 0.05}
    project.subscribe("mail")
    project.subscribe("ordered", ordered_by="n", concurrency=1)
    publish("job", {"n": 1}, after="1 day")
    project.declare(sabotage.journal_sqlite_statements)
    manager = project.manager()
    seen = len(project.journal())

    def verb(sql):
        # The first round of chores may still be under way, and some of its reads begin with WITH.
        words = sql.split()
        only_reads = words[0] == "WITH" and {"INSERT", "UPDATE", "DELETE", "REPLACE"}.isdisjoint(words)
        return "SELECT" if only_reads else words[0]

    def statements():
        return [verb(entry["sql"]) for entry in project.journal()[seen:]]

    project.wait_until(lambda: statements().count("SELECT") > 120, "a hundred polls")

    assert set(statements()) <= {"SELECT", "PRAGMA"}
    assert manager.stop() == 0


@pytest.mark.slow
@pytest.mark.only_on("mysql")
@pytest.mark.parametrize("isolation", ["read committed", "repeatable read"])
def test_on_mysql_publishers_never_deadlock_with_workers_purge_and_bulk_retry(
    project, move_to, settings, isolation
):
    settings.DOMAIN_EVENTS = {"RETENTION": 0, "POLL_INTERVAL": 0.05}
    move_to(OPTIONS=connection.settings_dict["OPTIONS"] | {"isolation_level": isolation})
    project.subscribe("flaky", retry=NEVER, timeout=60)
    project.subscribe("atomic", atomic=True, timeout=60, retry=AT_ONCE)
    project.subscribe("ordered", ordered_by="key", timeout=60)
    manager = project.manager("--processes", "2")
    done = threading.Event()

    def publisher(name):
        for n in range(40):
            script = {"flaky": ["fail", ""], "atomic": "write, publish echo"}
            data = [{"n": f"{name} {n} {part}", "key": n % 5, "do": script} for part in range(3)]
            with transaction.atomic():
                Event.objects.exists()
                publish("job", data[0], idempotency_key=os.urandom(8).hex())
                publish_group("job", data[1:])

    def operator(operate):
        while not done.wait(0.02):
            operate()

    def in_thread(function, argument):
        try:
            function(argument)
        finally:
            connections.close_all()

    with ThreadPoolExecutor(5) as pool:
        chores = (operations.purge, lambda: operations.retry(Delivery.objects.filter(status="failed")))
        operators = [pool.submit(in_thread, operator, chore) for chore in chores]
        try:
            for future in [pool.submit(in_thread, publisher, name) for name in "abc"]:
                future.result()
            # An idempotency key keeps its event for a day.
            project.wait_until(
                lambda: project.statuses() == {"succeeded": 3 * 120} or any(one.done() for one in operators),
                "all to be delivered, and the events without a key purged",
                timeout=120,
            )
        finally:
            done.set()
        for future in operators:
            future.result()

    assert Note.objects.count() == Note.objects.values("text").distinct().count() == 360
    assert len(project.runs("ordered")) == 360
    assert len(project.runs("flaky")) == 720
    assert "(regular)" not in manager.output
