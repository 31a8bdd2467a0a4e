"""Schedules that are set, replaced, paused and removed at run time."""

from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pytest
from django.core.management import CommandError
from django.db import transaction

from django_domain_events import (
    DomainEvent,
    DomainEventsError,
    InvalidEvent,
    event_tenant,
    operations,
    schedule,
    subscribe,
)
from django_domain_events.models import Event
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations import pause_schedule, remove_schedule, resume_schedule, set_schedule
from django_domain_events.testing import drain
from django_domain_events.timezones import as_utc
from tests.schedules.helpers import HOUR, MINUTE, NOON, SECOND, command, look, ticks

pytestmark = pytest.mark.usefixtures("clock")


def test_the_handler_gets_the_event_with_its_tenant_and_tick():
    class ReportDue(DomainEvent, name="report.due"):
        scope: str

    got = []
    subscribe(ReportDue, name="report")(
        lambda event, context: got.append((event, context.tenant, as_utc(context.scheduled_for)))
    )
    set_schedule(
        "report:acme", "0 9 * * mon", ReportDue(scope="all"), timezone="europe/berlin", tenant="acme"
    )

    drain(advance="8 days")
    assert operations.remove_schedule("report:acme") == 1
    drain(advance="8 days")

    assert got == [(ReportDue(scope="all"), "acme", NOON + timedelta(days=7) - 5 * HOUR)]


def test_a_schedule_is_rolled_back_with_its_transaction():
    with transaction.atomic():
        set_schedule("gone", "* * * * *", "tick")
        transaction.set_rollback(True)

    assert look(NOON + HOUR) == 0


@pytest.mark.parametrize(("catch_up", "minutes"), [("latest", [30]), (" ALL", [10, 20, 30]), ("none", [])])
def test_after_downtime_it_catches_up_as_asked_and_never_to_before_it_was_set(catch_up, minutes):
    set_schedule("often", "*/10 * * * *", "tick", catch_up=catch_up)

    look(NOON + 35 * MINUTE)

    assert ticks() == [NOON + minute * MINUTE for minute in minutes]


def test_setting_it_again_neither_loses_nor_repeats_a_tick(clock):
    assert set_schedule("hourly", "0 * * * *", "tick", {"n": 1}) == 1
    clock.move_to(NOON + HOUR + 10 * MINUTE)

    for _deploy in range(2):
        assert set_schedule("hourly", " 0  * * * * ", "tick", {"n": 1}) == 0
        look()

    assert ticks() == [NOON + HOUR]


def test_new_data_goes_out_with_a_tick_that_is_owed(clock):
    set_schedule("hourly", "0 * * * *", "tick", {"n": 1})
    clock.move_to(NOON + HOUR + 10 * MINUTE)

    assert set_schedule("hourly", "0 * * * *", "tick", {"n": True}) == 1
    look()

    assert Event.objects.get().data["n"] is True


@pytest.mark.parametrize("has_looked", [False, True])
def test_an_edit_at_the_moment_of_a_tick_that_both_timings_have_gives_it_once(clock, has_looked):
    set_schedule("edited", "0 * * * *", "tick")
    clock.move_to(NOON + HOUR + SECOND)
    if has_looked:
        look()

    set_schedule("edited", "*/30 * * * *", "tick")
    look()

    assert ticks() == [NOON + HOUR]


def test_a_new_timing_does_not_reach_into_a_downtime(clock):
    set_schedule("edited", "0 * * * *", "tick", catch_up="all")
    clock.move_to(NOON + 3 * HOUR + 5 * MINUTE)

    set_schedule("edited", "*/10 * * * *", "tick", catch_up="all")
    look(NOON + 3 * HOUR + 15 * MINUTE)

    assert ticks() == [NOON + 3 * HOUR + 10 * MINUTE]


def test_names_count_within_a_tenant_which_defaults_to_the_current_one():
    set_schedule("report", "0 * * * *", "tick", tenant="acme")
    set_schedule("report", "0 * * * *", "tick", tenant="ACME")
    with event_tenant(7):
        set_schedule("report", "0 * * * *", "tick")
    with event_tenant("stranger"):
        assert remove_schedule("report") == 0
    assert remove_schedule("report", tenant=None) == 0
    with pytest.raises(DomainEventsError, match="Several tenants"):
        remove_schedule("report")

    assert remove_schedule("report", tenant="ACME") == 1
    look(NOON + HOUR)

    assert sorted(Event.objects.values_list("tenant", flat=True)) == ["7", "acme"]


@pytest.mark.parametrize(
    ("zone", "minutes"),
    [(ZoneInfo("Asia/Kathmandu"), 15), (timezone(-timedelta(minutes=20), "own"), 20), (UTC, 60)],
)
def test_a_tzinfo_is_stored_too(zone, minutes):
    set_schedule("zoned", "0 * * * *", "tick", timezone=zone)

    look(NOON + HOUR)

    assert ticks() == [NOON + minutes * MINUTE]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": ""}, "name must be text"),
        ({"name": "nightly"}, "the code declares"),
        ({"name": "nightly", "tenant": "acme"}, "the code declares"),
        ({"cron": "61 * * * *"}, "61"),
        ({"cron": "0 0 30 2 *"}, "never fires"),
        ({"cron": ["*"]}, "cron must be text"),
        ({"timezone": "Berlin"}, "Did you mean 'Europe/Berlin'"),
        ({"timezone": tzinfo()}, "a named zone"),
        ({"catch_up": "some"}, "catch_up"),
        ({"tenant": ""}, "tenant must not be empty"),
        ({"data": {"n": float("nan")}}, r"data\.n"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_transaction_usable(change, cause):
    schedule("0 3 * * *", "tick", name="nightly")

    with pytest.raises(DomainEventsError, match=cause) as raised:
        set_schedule(**{"name": "own", "cron": "* * * * *", "event": "tick"} | change)

    assert isinstance(raised.value, InvalidEvent) == (change.keys() <= {"tenant", "data"})
    assert not StoredSchedule.objects.exists()


def test_a_name_that_the_code_comes_to_declare_stops_only_the_same_tenants_schedule():
    for tenant in (None, "acme"):
        set_schedule("report", "0 * * * *", "stored", tenant=tenant)
    schedule("0 * * * *", "declared", name="report")

    drain(advance="1 hour")

    assert set(Event.objects.values_list("name", "tenant")) == {("declared", None), ("stored", "acme")}
    assert "The code now declares a schedule of this name" in command("status")
    assert set_schedule("report", "30 * * * *", "stored", tenant="acme") == 1
    assert remove_schedule("report") == 1
    with pytest.raises(DomainEventsError, match="Remove it there"):
        remove_schedule("report")


@pytest.mark.parametrize("is_declared", [False, True])
def test_the_ticks_of_a_pause_are_skipped_even_with_catch_up_all(clock, is_declared):
    (schedule if is_declared else set_schedule)(cron="0 * * * *", event="tick", name="own", catch_up="all")

    assert [pause_schedule("own"), pause_schedule("own")] == [1, 0]
    clock.move_to(NOON + 3 * HOUR)
    drain(advance="1 minute")
    clock.move_to(NOON + 5 * HOUR + 30 * MINUTE)
    assert [resume_schedule("own"), resume_schedule("own")] == [1, 0]
    drain(advance="1 hour")

    assert ticks() == [NOON + 6 * HOUR]


def test_setting_a_paused_schedule_leaves_it_paused():
    set_schedule("own", "0 * * * *", "tick")
    pause_schedule("own")

    set_schedule("own", "* * * * *", "tick")

    assert look(NOON + 2 * HOUR) == 0


def test_the_commands_pause_and_resume_either_kind():
    schedule("0 * * * *", "tick", name="nightly")
    for tenant in ("acme", "other"):
        set_schedule("report", "0 * * * *", "tick", tenant=tenant)

    with pytest.raises(CommandError, match="Did you mean 'nightly'"):
        command("pause", "--schedule", "nightly", "--schedule", "nihgtly")
    assert command("pause", "--schedule=nightly", "--dry-run") == "Would pause the schedule nightly.\n"
    assert command("pause", "--schedule=nightly") == "Paused the schedule nightly.\n"
    command("pause", "--schedule=report", "--tenant=acme")
    assert command("status").count("paused") == 2
    drain(advance="1 hour")
    assert command("resume", "--schedule=report", "--tenant=acme") == (
        "Resumed the schedule report of the tenant acme.\n"
    )
    drain(advance="1 hour")

    assert (ticks(tenant="acme"), ticks(tenant=None)) == ([NOON + 2 * HOUR], [])
    assert ticks(tenant="other") == [NOON + HOUR, NOON + 2 * HOUR]


def test_advances_add_up_and_a_schedule_that_a_handler_sets_starts_from_then():
    subscribe("first", name="setter")(
        lambda data: set_schedule("second", "*/30 * * * *", "second", catch_up="all") and None
    )
    set_schedule("first", "0 15 * * *", "first", timezone="UTC")

    drain(advance="2 hours", schedules=False)
    drain(advance="2 hours")

    assert ticks(name="second") == [NOON + 3 * HOUR + 30 * MINUTE, NOON + 4 * HOUR]
