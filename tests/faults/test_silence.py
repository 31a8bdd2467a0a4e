"""Connections that go silent while new ones work, and steps of the manager that never end."""

from itertools import pairwise

import pytest
from django.db import connection

from django_domain_events import publish
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import ManagerRecord
from tests.faults import sabotage
from tests.faults.acts import ordinary
from tests.faults.handlers import NEVER, ask, subscribe
from tests.faults.processes import workers_of
from tests.support.servers import Proxy

pytestmark = pytest.mark.faults
on_servers = pytest.mark.only_on("postgresql", "mysql")


@pytest.fixture
def proxy(project, server, servers_to_close):
    """Between the server and the processes that the test starts. The test's own connection is direct."""
    proxy = servers_to_close.enter_context(Proxy(server))
    project.settings["DATABASES"] = {"default": connection.settings_dict | {"PORT": proxy.port}}
    return proxy


def cuts(manager):
    return manager.output.count("has not answered the manager's")


@on_servers
@pytest.mark.slow
def test_when_all_connections_go_silent_work_goes_on_and_a_running_handler_keeps_its_lease(
    project, proxy, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 6}
    project.declare(sabotage.tick_each_second, "tick")
    subscribe(project, "job", retry=NEVER)
    manager = project.manager()
    workers = workers_of(manager)
    running = ask("job", ordinary.wait)
    project.wait_until(project.runs)

    silent = proxy.go_silent()

    running.refresh_from_db()
    later = Event.objects.get(id=ask("job", ordinary.nothing).event_id).published_at
    project.wait_for(running=1, succeeded=1)
    project.wait_until(lambda: not set(silent) & set(proxy.links), "each silent connection to be closed")
    project.wait_until(Delivery.objects.filter(token=running.token, due_at__gt=running.due_at).exists)
    project.wait_until(Event.objects.filter(name="tick", scheduled_for__gt=later).exists, "a new tick")
    project.wait_until(ManagerRecord.objects.filter(heartbeat_at__gt=later).exists, "a heartbeat")
    project.open("go")
    project.wait_for(succeeded=2)
    assert [run.attempt for run in project.runs()] == [1, 1]
    assert cuts(manager) == 1, manager.output
    assert workers_of(manager) == workers


@pytest.mark.only_on("postgresql")
def test_a_silent_listener_listens_again(project, proxy, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    project.subscribe("mail")
    manager = project.manager("--poll-interval", "1 hour")
    project.wait_until(lambda: proxy.go_silent(b"LISTEN domain_events"))

    for count in (1, 2):
        publish("job", {})
        project.wait_for(succeeded=count)

    assert "has not answered the manager's listener" in manager.output


@on_servers
@pytest.mark.slow
def test_a_claim_or_a_result_whose_answer_is_lost_runs_once_and_need_not_wait_for_its_lease(
    project, proxy, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 3, "MAX_TIMEOUT": 600}
    # Its lease outlasts the test.
    project.subscribe("atomic", "atomic", atomic=True, timeout=600, retry=NEVER)
    project.subscribe("ordered", "ordered", ordered_by="key", retry=NEVER)
    manager = project.manager()

    def lose_the_answer(request, name, succeeded):
        proxy.lose_answer_to = request
        publish(name, {"key": 1})
        project.wait_for(succeeded=succeeded)
        project.wait_until(lambda: cuts(manager) >= succeeded)
        assert proxy.lose_answer_to is None

    # On PostgreSQL this claim has committed. Otherwise it is in a transaction, which holds its locks.
    claim = b"domain_events_claim" if connection.vendor == "postgresql" else b"SET status = 'running'"
    lose_the_answer(claim, "atomic", 1)
    lose_the_answer(b"COMMIT", "ordered", 2)
    lose_the_answer(b"SET status = 'succeeded'", "ordered", 3)

    assert [run.attempt for run in project.runs()] == [1, 1, 1]
    assert len({run.pid for run in project.runs()}) == 1, "A delivery was suspected of a crash."


@pytest.mark.only_on("postgresql")
@pytest.mark.slow
def test_a_statement_that_is_only_slow_gets_longer_after_each_cut(project, server, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 4.5}
    server.execute(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN PERFORM pg_sleep(2); RETURN NEW; END';"
        f"CREATE TRIGGER slow BEFORE UPDATE ON {Delivery._meta.db_table} FOR EACH ROW"
        " WHEN (OLD.status = 'pending') EXECUTE FUNCTION dawdle()"
    )
    project.subscribe("mail", retry=NEVER)
    manager = project.manager()

    publish("job", {})

    project.wait_for(succeeded=1)
    assert len(project.runs()) == 1
    assert cuts(manager) >= 1
    assert "terminating connection due to administrator command" in server.log


@pytest.mark.only_on("sqlite", "postgresql")
def test_a_schedule_that_hangs_stops_no_other_and_publishes_each_tick_once_when_it_returns(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    project.declare(sabotage.hang_the_first_schedule)
    project.declare(sabotage.tick_each_second, "wound")
    project.subscribe("mail", "wound")
    manager = project.manager()
    workers = workers_of(manager)
    project.wait_until(lambda: "wait until their code returns" in manager.output)

    latest = ManagerRecord.objects.get().heartbeat_at
    project.wait_until(lambda: project.statuses(event__scheduled_for__gt=latest)["succeeded"], "a new tick")
    project.wait_until(ManagerRecord.objects.filter(heartbeat_at__gt=latest).exists, "a heartbeat")
    assert sum(entry.get("phase") == "hanging" for entry in project.journal()) == 1

    project.open("go")
    stuck = Event.objects.filter(name="stuck")
    project.wait_until(stuck.filter(scheduled_for__gt=latest).exists)
    ticks = sorted(stuck.values_list("scheduled_for", flat=True))
    assert {(later - earlier).total_seconds() for earlier, later in pairwise(ticks)} == {1}
    assert workers_of(manager) == workers


@pytest.mark.only_on("mysql")
def test_waiting_deliveries_get_their_new_keys_although_that_connection_goes_silent(project, proxy, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    project.subscribe("mail", ordered_by="old")
    publish("job", {"old": 1, "new": 2})
    [(declare, arguments, options)] = project.declarations
    # The preparer's read of the payloads, which nothing can have claimed yet.
    proxy.lose_answer_to = b"e.data"

    manager = project.manager(declarations=[(declare, arguments, options | {"ordered_by": "new"})])

    project.wait_for(succeeded=1)
    assert "has not answered the manager's preparer" in manager.output
