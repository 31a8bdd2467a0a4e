"""Ticks become events once each. tests/declarations has the arithmetic of cron."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from django.db.models import F

from django_domain_events import DomainEvent, InvalidEvent, schedule, subscribe
from django_domain_events.backends import database
from django_domain_events.manager.maintenance.scheduler import Scheduler
from django_domain_events.models import Event
from django_domain_events.models.bookkeeping import ScheduleState
from django_domain_events.publishing.ticks import publish_due_ticks
from django_domain_events.testing import drain, override_subscribers
from django_domain_events.timezones import as_utc
from tests.support.schedules import declare_schedule
from tests.support.threads import together

NOON = datetime(2030, 6, 1, 12, tzinfo=UTC)
SECOND, MINUTE, HOUR = timedelta(seconds=1), timedelta(minutes=1), timedelta(hours=1)


def ticks(name="tick"):
    return [as_utc(event.scheduled_for) for event in Event.objects.filter(name=name).order_by("id")]


def look(declared, now, started=None):
    """What a manager that started at `started` does at `now`."""
    return publish_due_ticks(database(), declared, now, started or now)


@pytest.mark.slow
@pytest.mark.faults
def test_four_managers_publish_each_tick_once_while_some_are_killed_stopped_and_replaced(project):
    project.declare(schedule, "* * * * * *", "job", {"n": "tick"}, catch_up="all")
    project.subscribe("clock")
    managers = project.managers(4, "--threads", "1")

    def another_tick():
        count = len(ticks("job"))
        project.wait_until(lambda: len(ticks("job")) > count, "a tick")

    another_tick()
    managers[0].kill_group()
    assert managers[1].stop() == 0
    replacement = project.manager("--threads", "1")
    another_tick()
    assert [managers[2].stop(), managers[3].stop()] == [0, 0]
    another_tick()
    assert replacement.stop() == 0

    assert {later - earlier for earlier, later in pairwise(ticks("job"))} == {SECOND}
    assert not Event.objects.filter(published_at__lt=F("scheduled_for")).exists()
    assert {run.n for run in project.runs()} == {"tick"}


def test_after_three_hours_down_a_manager_catches_up_as_each_schedule_asks(project):
    down_since = datetime.now(UTC) - 3 * HOUR
    # Fifty ticks an hour, and none within minutes of this test, so exactly 150 were missed.
    minutes = ",".join(str((down_since.minute + step) % 60) for step in range(5, 55))
    for catch_up in ("latest", "all", "none"):
        look(project.declare(declare_schedule, f"{minutes} * * * *", catch_up, catch_up=catch_up), down_since)
    look(declare_schedule("* * * * *", "removed"), down_since)
    project.declare(schedule, f"{minutes} * * * *", "added", catch_up="all")
    project.subscribe("report", "latest")

    project.once()

    assert len(set(ticks("all"))) == len(ticks("all")) == 150
    assert ticks("latest") == ticks("all")[-1:]
    assert ticks("none") == ticks("added") == ticks("removed") == []
    assert project.statuses() == {"succeeded": 1}


def test_racing_managers_publish_one_event_per_tick(project):
    declared = declare_schedule("* * * * *", "tick", catch_up="all")

    def manager():
        return sum(look(declared, NOON + step * MINUTE, NOON) for step in range(21))

    assert sum(together(*[manager] * 4)) == 20
    assert ticks() == [NOON + step * MINUTE for step in range(1, 21)]


def test_the_handler_gets_the_event_and_its_tick(project):
    class ReportDue(DomainEvent, name="tick"):
        scope: str

    got = []
    subscribe(ReportDue, name="report")(
        lambda event, context: got.append((event, as_utc(context.scheduled_for)))
    )
    declared = declare_schedule("0 3 * * *", ReportDue(scope="all"), timezone="Europe/Berlin")

    look(declared, NOON + 72 * HOUR, NOON)
    drain()

    assert got == [(ReportDue(scope="all"), datetime(2030, 6, 4, 1, tzinfo=UTC))]


def test_catching_up_on_all_stops_at_the_newest_thousand(project):
    assert look(declare_schedule("* * * * *", "tick", catch_up="all"), NOON + 24 * HOUR, NOON) == 1000
    assert ticks()[::999] == [NOON + 441 * MINUTE, NOON + 24 * HOUR]


@pytest.mark.parametrize("change", [{"cron": "*/10 * * * *"}, {"timezone": "Asia/Kathmandu"}])
def test_a_changed_schedule_does_not_reach_into_the_past(project, change):
    old = {"cron": "0 * * * *", "event": "tick", "catch_up": "all"}
    look(declare_schedule(**old), NOON)
    deployed = NOON + 3 * HOUR + 6 * MINUTE

    with override_subscribers():
        new = declare_schedule(**old | change)
        assert look(new, deployed) == 0
        assert look(new, deployed + 10 * MINUTE, deployed) == 1


def test_old_and_new_timing_side_by_side_do_not_double_a_shared_tick(project):
    old = declare_schedule("*/10 * * * *", "tick")
    with override_subscribers():
        new = declare_schedule("*/5 * * * *", "tick")

    for minute in range(0, 31, 5):
        for declared in (new, old):
            look(declared, NOON + minute * MINUTE + SECOND, NOON)

    assert ticks() == [NOON + minute * MINUTE for minute in range(5, 31, 5)]


def test_a_clock_that_steps_back_repeats_no_tick(project):
    declared = declare_schedule("* * * * *", "tick")

    published = [look(declared, NOON + minute * MINUTE, NOON) for minute in (5, 1, 5, 6)]

    assert published == [1, 0, 0, 1]


@pytest.mark.parametrize("day", [datetime(2030, 3, 30, tzinfo=UTC), datetime(2030, 10, 26, tzinfo=UTC)])
def test_across_a_clock_change_a_daily_tick_comes_once_a_day_and_a_frequent_one_evenly(project, day):
    berlin = ZoneInfo("Europe/Berlin")
    daily = declare_schedule("30 2 * * *", "daily", timezone=berlin)
    frequent = declare_schedule("*/15 * * * *", "tick", timezone=berlin)
    night = [day + 23 * HOUR + quarter * 15 * MINUTE for quarter in range(16)]

    for now in [day + 12 * HOUR, *night, day + 60 * HOUR]:
        look(daily, now, day)
    for now in night:
        look(frequent, now, night[0] - SECOND)

    assert [tick.astimezone(berlin).date() for tick in ticks("daily")] == [
        day.date() + timedelta(days=offset) for offset in range(3)
    ]
    assert ticks() == night


def test_a_tick_that_cannot_be_published_is_not_lost_and_stops_no_other_schedule(project, settings, caplog):
    large = declare_schedule("* * * * *", "large", "x" * 100)
    small = declare_schedule("* * * * *", "small")
    earlier = datetime.now(UTC) - HOUR
    look(large, earlier), look(small, earlier)

    settings.DOMAIN_EVENTS = {"MAX_EVENT_BYTES": 50}
    Scheduler(database(), lambda: None).publish_due()
    with pytest.raises(InvalidEvent):
        look(large, earlier + MINUTE)
    settings.DOMAIN_EVENTS = {}

    assert (len(ticks("small")), "Schedule large could not publish" in caplog.text) == (1, True)
    assert look(large, earlier + MINUTE) == 1


@pytest.mark.django_db(transaction=True, databases=["default", "other"])
def test_a_shards_manager_runs_no_schedules(project):
    schedule("* * * * * *", "tick")

    for alias in ("default", "other"):
        Scheduler(database(alias), lambda: None).publish_due()

    assert [ScheduleState.objects.using(alias).count() for alias in ("default", "other")] == [1, 0]
