"""A clock that a test sets counts instead of the database's."""

import time
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import freezegun
import pytest
import time_machine
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from django_domain_events import (
    DomainEvent,
    InvalidEvent,
    Partition,
    RetryLater,
    RetryPolicy,
    operations,
    publish,
    publish_group,
    schedule,
    subscribe,
)
from django_domain_events.backends import database
from django_domain_events.contracts.class_schemas import class_schema
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.locks import try_lock_subscriber
from django_domain_events.testing import (
    assert_ignores,
    assert_published,
    assert_subscribes,
    consume_event,
    drain,
    instance_of,
)
from django_domain_events.timezones import as_utc
from tests.admin.helpers import APP, VIEW, staff, words
from tests.management.domain_events import run_json
from tests.support.threads import uncommitted

HOUR, DAY = timedelta(hours=1), timedelta(days=1)


@contextmanager
def with_freezegun(year, *, tick=False):
    with freezegun.freeze_time(datetime(year, 1, 15, 12), tick=tick, ignore=["_pytest.timing"]) as frozen:
        yield SimpleNamespace(shift=lambda step: frozen.move_to(datetime.now(UTC) + step))


def with_time_machine(year, *, tick=False):
    return time_machine.travel(datetime(year, 1, 15, 12, tzinfo=UTC).timestamp(), tick=tick)


either_tool = pytest.mark.parametrize("set_clock", [with_freezegun, with_time_machine])


@pytest.fixture(
    params=[(with_freezegun, 2020, False), (with_time_machine, 2040, True)],
    ids=["freezegun-2020-naive", "time-machine-2040-aware"],
)
def clock(request, settings):
    """Stands still until the test shifts it."""
    set_clock, year, settings.USE_TZ = request.param
    settings.TIME_ZONE = "America/Chicago"
    with set_clock(year) as clock:
        yield clock


def fail(data):
    raise ValueError("no")


@either_tool
@pytest.mark.parametrize(("year", "tick"), [(2020, True), (2040, False)])
def test_every_kind_of_delay_ends_when_the_clock_reaches_it(set_clock, year, tick):
    subscribe("job", name="plain")(lambda data: None)
    subscribe("slow_job", name="delayed", delay="2 days")(lambda data: None)

    with set_clock(year, tick=tick) as clock:
        publish("job", after=timezone.now() + 2 * DAY)
        publish("job", after=time.time() + 2 * 86_400)
        publish("job", after="2 days", idempotency_key=1)
        publish_group("job", [1, 2], after=timezone.now() + 2 * DAY)
        publish("slow_job")

        assert drain() == {}
        clock.shift(24 * HOUR)
        assert drain() == {}
        clock.shift(25 * HOUR)
        assert drain() == {"succeeded": 6}


def test_a_partition_s_delays_and_rate_follow_the_clock_and_advance(clock):
    subscribe("job", name="rated", partition=Partition(rate="1/hour"))(lambda data: None)
    for tenant in ("a", "a", "a", "b"):
        publish("job", tenant=tenant)
    publish("job", tenant="c", after="1 day")

    assert drain() == {"succeeded": 2}
    clock.shift(1.1 * HOUR)
    assert drain() == {"succeeded": 1}
    assert drain(advance="2 hours") == {"succeeded": 1}
    clock.shift(21 * HOUR)
    assert drain() == {"succeeded": 1}


@either_tool
def test_a_tenant_s_delivery_stays_due_when_the_clock_goes_back(set_clock):
    subscribe("job", name="plain")(lambda data: None)
    publish("job", tenant="acme")
    publish("job", tenant="acme", after="1 hour")

    with set_clock(2020):
        assert drain() == {"succeeded": 1}


def test_rows_and_contexts_show_the_tests_time_exactly(clock):
    seen = []

    @subscribe("job", delay="1 hour", atomic=True)
    def note(data, context):
        seen.append((context.published_at, context.delay, context.age))

    start = timezone.now()
    event = publish("job", after=start + HOUR)
    clock.shift(DAY)
    drain()

    assert event.published_at == Event.objects.get().published_at == start
    assert seen == [(start, 2 * HOUR, DAY)]
    assert Delivery.objects.get().finished_at == start + DAY


def test_retries_their_max_age_and_rates_follow_the_clock(clock):
    def postpone_once(data):
        if timezone.now() < later:
            raise RetryLater(later)

    later = timezone.now() + 2 * HOUR
    subscribe("failing", retry=RetryPolicy(initial_delay="1 hour", jitter=0, max_age="2 hours"))(fail)
    subscribe("postponed")(postpone_once)
    subscribe("limited", name="limited", rate="1/hour")(lambda data: None)
    for name in ("failing", "postponed", "limited", "limited"):
        publish(name)

    assert drain(raise_errors=False) == {"retrying": 1, "postponed": 1, "succeeded": 1}
    clock.shift(HOUR / 2)
    assert drain() == {}
    clock.shift(HOUR)
    assert drain(raise_errors=False) == {"retrying": 1, "succeeded": 1}
    clock.shift(3 * HOUR)
    assert drain(raise_errors=False) == {"failed": 1, "succeeded": 1}
    assert operations.retry(Delivery.objects.all()) == 1
    assert drain(raise_errors=False) == {"retrying": 1}


def test_advancing_begins_at_the_clocks_time_and_adds_to_its_shifts(clock):
    ticks = []
    schedule("0 * * * *", "tick")
    subscribe("tick", name="ticks")(lambda data, context: ticks.append(context.scheduled_for))
    subscribe("job", name="limited", rate="1/hour")(lambda data: None)
    start = timezone.now()
    publish_group("job", [1, 2], after="3 hours")

    assert drain(advance="2 hours") == {"succeeded": 2}
    assert ticks == [start + HOUR, start + 2 * HOUR]
    clock.shift(HOUR)
    assert drain() == {"succeeded": 1}
    assert drain(advance="61 minutes", schedules=False) == {"succeeded": 1}


def test_ticks_are_right_under_freezegun_on_the_night_when_clocks_go_back():
    schedule("30 3 * * *", "tick", timezone="Europe/Paris")

    with freezegun.freeze_time("2021-10-30 18:00"):
        drain(advance="12 hours")

    assert as_utc(Event.objects.get().scheduled_for) == datetime(2021, 10, 31, 2, 30, tzinfo=UTC)


def test_keys_keep_their_order_and_duplicates_merge_while_the_clock_stands_still(clock):
    ordered, deduplicated = [], []
    subscribe("job", name="ordered", ordered_by="key")(lambda data: ordered.append(data["n"]))
    subscribe("job", name="deduplicated", dedupe_by="key")(lambda data: deduplicated.append(data["n"]))
    for n in range(3):
        publish("job", {"key": timezone.now(), "n": n})

    drain()

    assert (ordered, deduplicated) == ([0, 1, 2], [2])


def test_retention_and_the_idempotency_window_follow_the_clock(clock, settings):
    settings.DOMAIN_EVENTS = {"RETENTION": "1 hour"}
    subscribe("job", name="job")(lambda data: None)
    publish("job")
    first = publish("job", idempotency_key=1)
    drain()

    assert operations.purge() == 0
    clock.shift(2 * HOUR)
    assert operations.purge() == 1
    assert publish("job", idempotency_key=1) == first
    assert Delivery.objects.count() == 1
    clock.shift(DAY)
    assert operations.purge() == 1
    assert publish("job", idempotency_key=1).created


def test_the_assertions_take_an_event_class_that_is_declared_under_the_clock(clock):
    class Booked(DomainEvent, name="booked"):
        at: datetime
        days: list[date] | None = None

    @subscribe(Booked, when=lambda event: event.at <= timezone.now())
    async def note(event):
        seen.append(event)

    seen, event = [], Booked(at=timezone.now(), days=[date.today()])
    with assert_published(Booked, at=timezone.now(), days=[instance_of(date)]):
        publish(event)
    assert consume_event(note, event) == "succeeded"
    assert_subscribes(note, event)
    assert_ignores(note, Booked(at=timezone.now() + HOUR))

    assert seen == [event] * 3
    assert Event.objects.filter(data__at=timezone.now()).count() == 1
    with pytest.raises(InvalidEvent, match=r"data\.at does not fit"):
        publish("booked", {"at": "soon"})


def test_an_event_class_has_one_contract_whenever_freezegun_starts_and_stops():
    def declare(name):
        class Booked(DomainEvent, name=name):
            at: datetime
            day: date

        return Booked

    before = declare("before")
    with with_freezegun(2020):
        during = declare("during")
        schemas = [class_schema(before), class_schema(during)]
    schemas += [class_schema(before), class_schema(during)]

    fields = {"at": {"type": "string", "format": "date-time"}, "day": {"type": "string", "format": "date"}}
    assert [schema["properties"] for schema in schemas] == [fields] * 4


def test_eager_mode_runs_what_the_clock_has_made_due(clock, settings, django_capture_on_commit_callbacks):
    settings.DOMAIN_EVENTS, seen = {"EAGER": True}, []
    subscribe("job", name="job")(lambda data: seen.append(data))

    with django_capture_on_commit_callbacks(execute=True):
        publish("job", "delayed", after=timezone.now() + HOUR)
        publish("job", "first")
    assert seen == ["first"]
    clock.shift(2 * HOUR)
    with django_capture_on_commit_callbacks(execute=True):
        publish("job", "second")

    assert seen == ["first", "delayed", "second"]


def test_commands_and_admin_pages_go_by_the_clock(clock):
    schedule("0 * * * *", "tick")
    subscribe("job", name="job")(fail)
    start, event = timezone.now(), publish("job")
    drain(raise_errors=False)
    clock.shift(3 * HOUR)
    client, delivery = staff(*VIEW), Delivery.objects.get()

    assert len(run_json("list --since '4 hours' --until '2 hours'")) == 1
    assert len(run_json("list --since", start.isoformat())) == 1
    assert run_json("list --since '2 hours'") == []
    assert run_json("status")["now"].startswith(str(start.date()))
    for page in ("event/", f"event/{event.pk}/change/", f"delivery/{delivery.pk}/change/"):
        assert "3 hours ago" in words(client.get(f"{APP}/{page}"))
    for page in ("overview/", "failures/", "delivery/"):
        assert "job" in words(client.get(f"{APP}/{page}"))


@either_tool
def test_what_was_due_at_once_stays_due_when_the_clock_goes_back(set_clock):
    seen = []
    subscribe("job", name="ordered", ordered_by=lambda data: "one key")(lambda data: seen.append(data))
    for name in ("first", "second"):
        subscribe("job", name=name, sequential=True)(lambda data: None)
    publish("job", "before")
    publish("job", "never due", after="1 hour")

    with set_clock(2020, tick=True):
        publish("job", "during")
        assert drain() == {"succeeded": 6}
        publish("job", "delayed in 2020", after="1 day")
    with set_clock(2040):
        publish("job", "in 2040")

    assert drain() == {"succeeded": 6}
    assert seen == ["before", "during", "delayed in 2020", "in 2040"]


def test_a_set_clock_costs_a_publish_no_statement():
    def count_statements():
        with CaptureQueriesContext(connection) as statements:
            publish("job")
            publish("job", idempotency_key=timezone.now().year)
        return len(statements)

    subscribe("job", name="job")(fail)
    usual = count_statements()

    with with_time_machine(2020):
        assert count_statements() == usual


@pytest.mark.only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_a_wait_for_a_lock_ends_although_freezegun_has_stopped_the_monotonic_clock():
    SubscriberState.objects.create(name="job")
    held = uncommitted(lambda: SubscriberState.objects.update(revision=1))

    with held, with_freezegun(2020), transaction.atomic():
        assert try_lock_subscriber(database(), ["job"], 0.01) is None


FIRST_IMPORT = """
import django, freezegun
from django.db import connection
from django.test.utils import setup_test_environment

connection.Database  # The driver comes first, as under a test runner.
with freezegun.freeze_time("2040-01-15"):
    django.setup()
    setup_test_environment()
    from django_domain_events import publish, publish_group, subscribe
    from django_domain_events.testing import drain, override_subscribers

    def publish_and_drain():
        with override_subscribers():
            subscribe("job", name="job")(lambda data: None)
            publish_group("job", [1, 2], after="1 day")
            assert drain(advance="1 day") == {"succeeded": 2}
            return publish("other").published_at.year

    assert publish_and_drain() == 2040
assert publish_and_drain() != 2040
"""


@pytest.mark.django_db(transaction=True)
def test_the_package_may_be_first_imported_under_freezegun(project):
    process = project.start("-c", FIRST_IMPORT)

    assert process.wait() == 0, process.output
