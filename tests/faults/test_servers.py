"""Database servers that restart, drop connections, or stand behind a pool."""

import os
import signal
import time
from datetime import timedelta
from itertools import pairwise

import pytest
from django.db import connection, connections

from django_domain_events import operations, publish, publish_group
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import ManagerRecord
from tests.faults import sabotage
from tests.faults.acts import hanging, ordinary
from tests.faults.handlers import NEVER, ask, subscribe
from tests.faults.processes import workers_of
from tests.faults.sizes import size
from tests.support import internals
from tests.support.servers import PgBouncer
from tests.testapp.models import Note

pytestmark = [pytest.mark.faults, pytest.mark.only_on("postgresql", "mysql")]


@pytest.mark.slow
def test_everything_resumes_after_an_outage_and_a_finished_handlers_result_is_saved(
    project, server, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    project.declare(sabotage.tick_each_second)
    project.subscribe("ticks")
    subscribe(project, "slow", retry=NEVER)
    managers = project.managers(2)
    workers = [workers_of(manager) for manager in managers]
    ask("slow", ordinary.wait)
    project.wait_until(lambda: project.runs("slow") and project.runs("ticks"))
    # A crash could undo a claim until some later commit has taken it to the disk.
    Note.objects.create()

    connections.close_all()
    server.kill()
    project.open("go")
    late = project.command("run_event_manager")
    # Longer than the lease.
    time.sleep(size(4, full=20))
    assert late.wait() == 1
    assert "Cannot use database 'default'" in late.output
    server.start()

    project.wait_until(lambda: project.statuses(subscriber="slow") == {"succeeded": 1})
    assert len(project.runs("slow")) == 1
    back_at = Event.objects.get(id=ask("slow", ordinary.nothing).event_id).published_at
    project.wait_until(lambda: project.statuses(subscriber="slow") == {"succeeded": 2})
    project.wait_until(lambda: project.statuses(event__scheduled_for__gt=back_at)["succeeded"], "a new tick")
    project.wait_until(lambda: ManagerRecord.objects.filter(heartbeat_at__gt=back_at).count() == 2)
    project.wait_until(lambda: all("Working normally again" in one.output for one in managers))
    ticks = Event.objects.filter(name="job").order_by("scheduled_for").values_list("scheduled_for", flat=True)
    assert {(later - earlier).total_seconds() for earlier, later in pairwise(ticks)} == {1}
    assert all(workers_of(manager) >= own for manager, own in zip(managers, workers, strict=True))
    for manager in managers:
        assert 1 <= manager.output.count("WARNING") <= 3, manager.output
        assert "Traceback" not in manager.output


@pytest.mark.only_on("postgresql")
def test_a_claim_that_a_crash_undoes_repeats_its_handler_but_no_atomic_write(project, server):
    subscribe(project, "job", atomic=True)
    delivery = ask("job", ordinary.write)
    # Otherwise this process would save the claim within moments.
    [writer] = server.execute("SELECT pid FROM pg_stat_activity WHERE backend_type = 'walwriter'")
    os.kill(int(writer), signal.SIGSTOP)
    try:
        lost = internals.claim("job", token=1)
    finally:
        server.kill()
    connections.close_all()
    server.start()
    assert project.statuses() == {"pending": 1}

    repeated = internals.claim("job", token=2)
    internals.run(lost)
    assert (project.statuses(), Note.objects.count()) == ({"running": 1}, 0)
    internals.run(repeated)

    delivery.refresh_from_db()
    assert (delivery.status, delivery.attempts) == ("succeeded", 1)
    assert (len(project.runs()), Note.objects.count()) == (2, 1)


def test_after_idle_connections_are_dropped_the_next_delivery_succeeds_on_its_first_attempt(project, server):
    subscribe(project, "sync", retry=NEVER)
    subscribe(project, "atomic", retry=NEVER, atomic=True)
    subscribe(project, "async", retry=NEVER, is_async=True)
    # So only LISTEN can tell it of new work.
    flags = ["--poll-interval", "1 hour"] if connection.vendor == "postgresql" else []
    project.manager("--threads", "1", *flags)

    for done, drop in enumerate([server.cut_connections, server.restart, lambda: None]):
        ask("sync", ordinary.write_to_both)
        ask("atomic", ordinary.write)
        ask("async", ordinary.write_async)
        project.wait_for(succeeded=3 * (done + 1))
        connections.close_all()
        drop()

    assert Note.objects.count() == 3 * 4
    assert len(project.runs()) == 9


@pytest.mark.only_on("postgresql")
def test_a_pool_smaller_than_the_thread_count_starves_no_heartbeat_and_hands_out_no_dead_connection(
    project, server, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    pooled = connection.settings_dict | {"OPTIONS": {"pool": {"min_size": 2, "max_size": 2}}}
    project.settings["DATABASES"] = {"default": pooled}
    subscribe(project, "job", retry=NEVER)
    manager = project.manager()
    assert "The pool of database 'default' holds 2 connections" in manager.output

    first, *_ = [ask("job", ordinary.write_and_wait) for _ in range(4)]
    project.wait_until(lambda: Note.objects.count() == 2 and len(project.runs()) == 4)
    renewed = Delivery.objects.filter(
        due_at__gt=Delivery.objects.get(id=first.id).due_at + timedelta(seconds=2)
    )
    project.wait_until(lambda: renewed.count() == 4, "heartbeats")
    project.open("go")
    project.wait_for(succeeded=4)

    connections.close_all()
    server.cut_connections()
    ask("job", ordinary.write)
    project.wait_for(succeeded=5)
    assert len(project.runs()) == 5


@pytest.mark.slow
@pytest.mark.only_on("postgresql")
def test_everything_works_through_pgbouncer_in_transaction_mode(
    project, server, servers_to_close, move_to, settings
):
    settings.DOMAIN_EVENTS = {"RETENTION": "1 hour", "POLL_INTERVAL": 0.2}
    pooler = servers_to_close.enter_context(PgBouncer(server, settings={"default_pool_size": 3}))
    move_to(PORT=pooler.port)
    # To look for server-side cursors, which would fail only now and then.
    server.execute("ALTER SYSTEM SET log_statement = 'all'")
    server.execute("SELECT pg_reload_conf()")
    Note.objects.create(code=1)
    project.declare(sabotage.tick_each_second, "tick")
    project.subscribe("plain", timeout=60)
    project.subscribe("atomic", timeout=60, atomic=True)
    project.subscribe("ordered", timeout=60, ordered_by="key", concurrency=2)
    subscribe(project, "late")
    manager = project.manager("--processes", "2")

    publish_group("job", [{"n": n, "key": n % 3, "do": "write"} for n in range(30)])
    late = ask("late", hanging.query_with_a_lock, hanging.take_that_lock)
    project.wait_for(succeeded=91)
    publish("job", {"key": 0, "do": {"plain": "fail_until fixed"}})
    project.wait_for(succeeded=93, retrying=1)
    project.open("fixed")
    operations.retry(Delivery.objects.filter(status="retrying"))
    project.wait_for(succeeded=94)
    project.wait_until(Event.objects.filter(name="tick").exists)

    assert manager.stop() == 0
    assert Note.objects.count() == 1 + 90
    assert late.failed_attempts.get().error.startswith("HandlerTimeout")
    assert "The database is not answering" not in manager.output
    settings.DOMAIN_EVENTS = {"RETENTION": 0}
    assert operations.purge() >= 32
    assert "DECLARE" not in server.log
    # It would stay on a pooled connection, and every later client of that would get the notifications.
    assert "LISTEN domain_events\n" not in server.log


@pytest.mark.only_on("postgresql")
def test_through_pgbouncer_in_session_mode_a_commit_wakes_the_manager(
    project, server, servers_to_close, move_to
):
    pooler = servers_to_close.enter_context(PgBouncer(server, settings={"pool_mode": "session"}))
    move_to(PORT=pooler.port)
    project.subscribe("mail")
    project.manager("--poll-interval", "1 hour")

    for count in range(1, 4):
        publish("job", {})
        project.wait_for(succeeded=count)
