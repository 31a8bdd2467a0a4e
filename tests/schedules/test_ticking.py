"""How managers publish stored schedules: in bulk, fairly, once, and whatever their neighbours do."""

import json
import threading
from contextlib import contextmanager, suppress

import pytest
from django.core.management import CommandError
from django.db import DatabaseError, connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import DomainEvent, subscribe
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import scratch_registry
from django_domain_events.manager.maintenance.scheduler import Scheduler
from django_domain_events.models import Delivery, Event
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations import set_schedule
from django_domain_events.publishing.stored_ticks import StoredTicks
from django_domain_events.queue.polling import poll
from django_domain_events.testing import drain
from tests.schedules.helpers import HOUR, MINUTE, NOON, SECOND, command, copy_schedule, look, ticks
from tests.support import scripted
from tests.support.database import query
from tests.support.threads import together, uncommitted


@contextmanager
def release():
    """The declarations of one release of the project."""
    with scratch_registry() as registry:
        yield registry


def test_many_schedules_are_published_in_a_few_statements_each_with_its_own_tenant_tick_and_data(clock):
    subscribe("tick", name="report", ordered_by="n")(lambda data: None)
    set_schedule("model", "0 * * * *", "tick", {"n": -1})
    copy_schedule("model", 40)
    set_schedule("earlier", "30 * * * *", "tick", {"n": -2}, tenant="early")
    set_schedule("another", "0 * * * *", "other")

    with CaptureQueriesContext(connection) as queries:
        assert look(NOON + HOUR) == 43

    assert len(queries) < 20
    expected = {(f"t{n}", n) for n in range(40)} | {(None, -1), ("early", -2)}
    assert {(event.tenant, event.data["n"]) for event in Event.objects.filter(name="tick")} == expected
    assert ticks(tenant="early") == [NOON + 30 * MINUTE]
    assert len(set(Event.objects.values_list("correlation_id"))) == 43
    assert len(set(Event.objects.filter(name="tick").values_list("context_key"))) == 42
    assert len(set(Delivery.objects.values_list("partition_key"))) == 42


def test_a_tenant_with_many_due_schedules_keeps_another_waiting_for_one_batch(clock):
    set_schedule("model", "0 * * * *", "tick", tenant="large")
    copy_schedule("model", 1050, tenant="large")
    set_schedule("own", "1 13 * * *", "tick", tenant="small", timezone="UTC")

    stored = StoredTicks(database())
    for _ in range(2):
        stored.publish_batch(NOON + HOUR + MINUTE)

    assert len(ticks(tenant="small")) == 1
    assert Event.objects.filter(tenant="large").count() <= 500


def test_an_idle_scheduler_runs_no_statement_and_hears_of_a_new_schedule_from_the_poll(clock):
    scheduler, heard = Scheduler(database(), lambda: None), []
    poll(database(), [], heard.append)
    set_schedule("new", "0 * * * *", "tick")

    with CaptureQueriesContext(connection) as queries:
        poll(database(), [], heard.append)
        assert scheduler.expect_tick(heard[-1])
        assert scheduler.publish_due() == pytest.approx(3600, abs=60)

    assert (heard, len(queries)) == ([None, 3600], 1)


def test_stored_data_is_upgraded_and_found_under_the_events_former_name(clock):
    with release():

        class Old(DomainEvent, name="old"):
            euros: int

        set_schedule("price", "0 * * * *", Old(euros=2))

    class New(DomainEvent, name="new", aliases=["old"], version=2):
        cents: int

        @classmethod
        def upgrade(cls, data, version):
            return {"cents": data["euros"] * 100}

    look(NOON + HOUR)

    assert list(Event.objects.values_list("name", "version", "data")) == [("new", 2, {"cents": 200})]


def test_one_whose_event_no_longer_fits_is_reported_stops_no_other_and_keeps_its_tick(
    clock, caplog, tmp_path
):
    with release():

        class Removed(DomainEvent, name="removed"):
            pass

        set_schedule("orphan", "0 * * * *", Removed())
    set_schedule("unfit", "0 * * * *", "changed", {"n": "text"})
    set_schedule("sound", "0 * * * *", "tick")

    class Changed(DomainEvent, name="changed"):
        n: int

    with pytest.raises(CommandError, match="2 stored schedules could not publish"):
        command("contracts", "--database=default", f"--file={tmp_path}")
    clock.move_to(NOON + HOUR)
    assert (look(), look(NOON + HOUR + MINUTE)) == (1, 0)
    status = json.loads(command("status", "--json"))
    set_schedule("unfit", "0 * * * *", Changed(n=1))
    look()

    assert caplog.text.count("Schedule unfit could not publish") == 1
    errors = {one["name"]: one["error"] for one in status["schedules"]}
    assert ("no longer declares" in errors["orphan"], "`int`" in errors["unfit"]) == (True, True), errors
    assert status["warnings"][0]["message"].startswith("2 schedules cannot publish")
    assert ticks(name="changed") == [NOON + HOUR]
    assert "1 schedule cannot publish" in command("status")


def test_a_filter_that_raises_or_breaks_its_query_stops_no_other(clock):
    def when(data):
        return {"query": lambda: query("SELECT * FROM missing"), "raise": lambda: 1 / 0}.get(
            data, str
        )() == ""

    subscribe("tick", name="picky", when=when)(lambda data: None)
    for data in ("before", "query", "raise", "after"):
        set_schedule(data, "0 * * * *", "tick", data)

    look(NOON + HOUR)

    assert dict(Delivery.objects.values_list("event__data", "status")) == {
        "before": "pending",
        "raise": "failed",
        "after": "pending",
    }
    assert "ZeroDivisionError" in Delivery.objects.get(status="failed").last_error
    assert [row.name for row in StoredSchedule.objects.exclude(error="")] == ["query"]
    assert drain(raise_errors=False) == {"succeeded": 2}


def test_a_filter_that_hides_its_failed_query_stops_no_other(clock):
    def when(data):
        if data == "careless":
            with suppress(DatabaseError):
                query("SELECT * FROM missing")
            return True
        return bool(query("SELECT 1"))

    subscribe("tick", name="picky", when=when)(lambda data: None)
    set_schedule("careless", "*/30 * * * *", "tick", "careless")
    set_schedule("sound", "0 * * * *", "tick", "sound")

    assert [look(NOON + minutes * MINUTE) for minutes in (30, 90, 180)] == [1, 2, 2]
    assert not StoredSchedule.objects.exclude(error="").exists()


def test_a_mended_schedule_keeps_ticking_while_its_earlier_call_still_hangs(clock):
    set_schedule("own", "0 * * * *", "tick", "stuck")
    stored = StoredTicks(database())
    stored.running |= StoredSchedule.objects.in_bulk()

    set_schedule("own", "0 * * * *", "tick", "mended")

    assert [stored.publish_batch(NOON + hours * HOUR).published for hours in (1, 2)] == [1, 1]


def test_once_two_of_a_tenants_schedules_hang_its_others_of_that_event_are_not_tried(clock):
    for name in ("first", "second", "third"):
        set_schedule(name, "0 * * * *", "tick", tenant="stuck")
    set_schedule("other event", "0 * * * *", "other", tenant="stuck")
    set_schedule("other tenant", "0 * * * *", "tick", tenant="sound")
    stored = StoredTicks(database())
    stored.running |= StoredSchedule.objects.filter(name__in=["first", "second"]).in_bulk()

    stored.publish_batch(NOON + HOUR)

    assert set(Event.objects.values_list("name", "tenant")) == {("other", "stuck"), ("tick", "sound")}
    assert StoredSchedule.objects.filter(error__contains="hang").count() == 3


def test_status_reads_only_a_few_of_many_and_those_that_fail_first(clock):
    set_schedule("model", "0 * * * *", "tick")
    copy_schedule("model", 30)
    StoredSchedule.objects.filter(name="model:9").update(
        failing_since=1, error="Bad: hunter22", data={"password": "hunter22"}, timezone="Gone/Away"
    )

    status = json.loads(command("status", "--json"))

    assert (len(status["schedules"]), status["schedules"][0]["error"]) == (10, "Bad: ********")
    assert status["stored_schedules"] == {"total": 31, "failing": 1, "capped": False}
    assert "These include 10 of 31" in command("status")


def test_racing_managers_and_edits_give_each_tick_once(project):
    start = database().now().replace(minute=0, second=0, microsecond=0) + 2 * HOUR
    for name in "abc":
        set_schedule(name, "* * * * *", name, catch_up="all")
    look(start)
    Event.objects.all()._raw_delete("default")

    def manager():
        for step in range(1, 9):
            look(start + step * MINUTE)

    def editor():
        for step in range(8):
            set_schedule("a", f"{'*' if step % 2 else '0-59'} * * * *", "a", {"n": step}, catch_up="all")
            set_schedule("new", "0 0 1 1 *", "never", {"n": step})

    together(manager, manager, editor, editor)
    look(start + 8 * MINUTE)

    for name in "abc":
        assert ticks(name=name) == [start + step * MINUTE for step in range(1, 9)]


@pytest.mark.only_on("postgresql", "mysql")
def test_an_edit_that_has_not_committed_holds_up_only_its_own_schedule(project):
    later = database().now() + 2 * MINUTE
    for name in ("edited", "same"):
        set_schedule(name, "* * * * *", name)

    def deploy():
        set_schedule("edited", "* * * * *", "edited", {"n": 2})
        set_schedule("same", "* * * * *", "same")

    with uncommitted(deploy):
        assert look(later) == 1
    look(later)

    assert list(Event.objects.order_by("id").values_list("name", "data")) == [
        ("same", {}),
        ("edited", {"n": 2}),
    ]


def hangs_for_one(data):
    while data["n"] == "stuck" and not scripted.is_open("go"):
        threading.Event().wait(0.01)
    return True


@pytest.mark.faults
def test_real_managers_notice_new_schedules_and_go_on_beside_one_that_hangs(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 6}
    project.subscribe("clock", when=hangs_for_one)
    managers = project.managers(2, "--threads", "1")

    def count(tenant):
        return Event.objects.filter(tenant=tenant).count()

    set_schedule("own", "* * * * * *", "job", {"n": "tick"}, catch_up="all", tenant="sound")
    project.wait_until(lambda: count("sound"), "the first tick")
    set_schedule("own", "* * * * * *", "job", {"n": "stuck"}, tenant="stuck")
    failing = StoredSchedule.objects.filter(tenant="stuck", error__contains="hangs")
    project.wait_until(failing.exists, "the hang to be reported")
    so_far = count("sound")
    project.wait_until(lambda: count("sound") > so_far, "another tick")
    project.open("go")
    assert [manager.stop() for manager in managers] == [0, 0]
    set_schedule("own", "* * * * * *", "job", {"n": "mended"}, tenant="stuck")
    project.once()

    sound = ticks(tenant="sound")
    assert sound == [sound[0] + step * SECOND for step in range(len(sound))]
    assert "own of the tenant stuck" in "".join(manager.output for manager in managers)
    assert {run.n for run in project.runs()} == {"tick", "mended"}
