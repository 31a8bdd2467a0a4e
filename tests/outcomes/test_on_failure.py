import asyncio
import threading

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import connection

from django_domain_events import (
    CircuitBreaker,
    DomainEvent,
    GiveUp,
    HandlerTimeout,
    RetryLater,
    RetryPolicy,
    operations,
    publish,
    subscribe,
)
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals, scripted
from tests.support.local_worker import time_out_now
from tests.support.variable_tenancy import active_tenant
from tests.testapp.models import Note

ONCE = RetryPolicy(max_attempts=1)


class Declined(Exception):
    def __init__(self, *, code):
        super().__init__(f"card refused ({code})")
        self.code = code


def decline(data):
    raise Declined(code=51)


async def decline_async(data):
    decline(data)


def report(data, error):
    return "job.failed", {"n": data.get("n"), "error": f"{type(error).__name__}: {error}"}


def reports():
    return list(Event.objects.filter(name="job.failed").order_by("id").values_list("data", flat=True))


def states():
    return list(Delivery.objects.order_by("id").values_list("status", "attempts", "last_error"))


def history():
    return [attempt.error for attempt in Delivery.objects.get().failed_attempts.all()]


@pytest.mark.parametrize(("handler", "atomic"), [(decline, False), (decline, True), (decline_async, False)])
def test_the_last_failure_publishes_the_functions_event(scratch, settings, announced, handler, atomic):
    settings.DOMAIN_EVENTS = {"TENANCY": "tests.support.variable_tenancy.VariableTenancy"}

    def explain(data, error, envelope):
        return "job.failed", {"code": error.code, "active": active_tenant.get(), "about": envelope.subject}

    retry = RetryPolicy.fixed("1 minute", max_attempts=2)
    subscribe("job", name="work", retry=retry, atomic=atomic, on_failure=explain)(handler)
    cause = publish("job", {}, tenant="acme", subject="order:1", metadata={"user": 7})

    assert drain(raise_errors=False) == {"retrying": 1}
    assert reports() == []
    assert drain(advance="2 minutes", raise_errors=False) == {"discarded": 1}

    event = Event.objects.get(name="job.failed")
    assert event.data == {"code": 51, "active": "acme", "about": "order:1"}
    assert (event.causation_id, event.tenant, event.metadata) == (cause.uuid, "acme", {"user": 7})
    assert event.published_by == "work"
    assert states() == [("discarded", 2, "Declined: card refused (51)")]
    assert len(history()) == 2
    assert announced == [("discarded", Declined, 2)]


@pytest.mark.parametrize("on_failure", [report, " Discard "])
def test_the_key_is_freed_and_the_failure_is_logged(scratch, announced, caplog, on_failure):
    subscribe("job", name="work", ordered_by="key", on_failure=on_failure)(scripted.handler)
    publish("job", {"key": 1, "do": "give_up no stock"})
    publish("job", {"key": 1})

    drain(raise_errors=False)

    assert states() == [("discarded", 1, "GiveUp: no stock"), ("succeeded", 1, "")]
    assert len(reports()) == (on_failure is report)
    assert announced == [("discarded", GiveUp, 1)]
    assert "GiveUp: no stock" in caplog.text
    assert "on_failure" in caplog.records[-1].getMessage()


def bad_query(data, error):
    with connection.cursor() as cursor:
        cursor.execute("SELECT nothing FROM nowhere")


@pytest.mark.parametrize(
    ("function", "own_error"),
    [
        (lambda data, error: None, None),
        (lambda data, error: 1 / 0, "on_failure raised ZeroDivisionError"),
        (lambda data, error: "job.failed", "on_failure raised InvalidEvent: A name needs its data"),
        (lambda data, error: ("job.failed", {"n": object()}), "on_failure raised InvalidEvent: job.failed"),
        (bad_query, "on_failure raised "),
    ],
)
def test_without_an_event_the_delivery_fails_with_the_handlers_error(scratch, announced, function, own_error):
    subscribe("job", name="work", retry=ONCE, on_failure=function)(decline)
    publish("job", {})

    assert drain(raise_errors=False) == {"failed": 1}

    assert states() == [("failed", 1, "Declined: card refused (51)")]
    assert [error[: len(own_error)] for error in history()[1:]] == ([own_error] if own_error else [])
    assert announced == [("failed", Declined, 1)]
    assert operations.retry(Delivery.objects.all()) == 1
    assert drain(raise_errors=False) == {"failed": 1}
    assert Delivery.objects.get().attempts == 2


def test_an_atomic_subscribers_function_writes_all_or_nothing(scratch):
    def note(data, error):
        Note.objects.create(text=data["n"])
        return ("job.failed", {}) if data["n"] == "good" else 7

    subscribe("job", name="work", retry=ONCE, atomic=True, on_failure=note)(decline)
    publish("job", {"n": "good"})
    publish("job", {"n": "bad"})
    drain(raise_errors=False)

    assert [note.text for note in Note.objects.all()] == ["good"]


def test_a_batch_that_is_past_its_max_age_calls_the_function_for_each_delivery(scratch):
    def wait(batch):
        raise RetryLater("1 hour")

    subscribe("job", name="work", batch=True, retry=RetryPolicy(max_age="1 minute"), on_failure=report)(wait)
    causes = [publish("job", {"n": n}).uuid for n in range(3)]
    drain(advance="61 minutes", raise_errors=False)

    assert [one["n"] for one in reports()] == [0, 1, 2]
    assert [event.causation_id for event in Event.objects.filter(name="job.failed").order_by("id")] == causes


def test_a_target_and_an_expansion_each_fail_alone(scratch):
    def refuse_bob(data, context):
        assert context.target != "bob"

    subscribe(
        "job",
        name="work",
        retry=ONCE,
        targets=lambda data: data["to"],
        on_failure=lambda data, error, envelope: ("job.failed", envelope.target),
    )(refuse_bob)
    publish("job", {"to": ["ada", "bob"]})
    publish("job", {"to": None})
    drain(raise_errors=False)

    assert sorted(reports()) == ["", "bob"]


@pytest.mark.parametrize("on_failure", [report, "discard"])
def test_a_failure_of_when_or_a_key_stays_failed(scratch, on_failure):
    subscribe("job", name="when", when=lambda data: 1 / 0, on_failure=on_failure)(lambda data: None)
    subscribe("job", name="key", ordered_by="missing", on_failure=on_failure)(lambda data: None)
    publish("job", {})
    operations.retry(Delivery.objects.all())

    assert drain(raise_errors=False) == {"failed": 2}
    assert reports() == []


def test_an_event_that_cannot_be_decoded_stays_failed(scratch):
    class Counted(DomainEvent, name="counted"):
        n: int

    subscribe(Counted, name="work", retry=ONCE, on_failure="discard")(decline)
    publish(Counted(n=1))
    Event.objects.update(data={"n": "one"})

    assert drain(raise_errors=False) == {"failed": 1}


@pytest.mark.parametrize("on_failure", [report, "discard"])
def test_it_applies_to_crashes_that_only_lost_leases_have_shown(scratch, announced, on_failure):
    subscribe("job", name="work", on_failure=on_failure)(decline)
    publish("job", {})
    Delivery.objects.update(suspect=True, crashes=3)

    assert drain(raise_errors=False) == {"discarded": 1}
    assert Delivery.objects.get().last_error.startswith("WorkerCrashed")
    assert len(reports()) == (on_failure is report)
    assert len(announced) == 1


def test_the_function_waits_for_no_rate_and_the_failure_counts_for_the_breaker(scratch):
    options = {"rate": "1/hour", "breaker": CircuitBreaker(failures=1), "retry": ONCE}
    subscribe("job", name="work", on_failure=report, **options)(decline)
    publish("job", {})
    drain(raise_errors=False)

    assert len(reports()) == 1
    assert SubscriberState.objects.get().breaker_open_until


@pytest.mark.parametrize("interference", ["discard", "erase", "takeover"])
def test_no_event_is_published_for_a_delivery_that_is_taken_away_meanwhile(project, announced, interference):
    def interfere(data, error):
        if interference == "takeover":
            Delivery.objects.update(token=99)
        elif interference == "erase":
            operations.erase(Event.objects.all())
        else:
            operations.discard(Delivery.objects.all())
        return report(data, error)

    subscribe("job", name="work", retry=ONCE, on_failure=interfere)(decline)
    publish("job", {})
    internals.run(internals.claim("work"))

    assert reports() == announced == []
    assert Delivery.objects.get().status == ("running" if interference == "takeover" else "discarded")


def test_after_an_interruption_the_function_gets_a_copy_of_the_error_and_the_handler_does_not_run(
    project, announced
):
    interruptions = [KeyboardInterrupt]

    def interrupted(data, error):
        if interruptions:
            raise interruptions.pop()
        return report(data, error)

    subscribe("job", name="work", retry=ONCE, dedupe_by="n", on_failure=interrupted)(decline)
    publish("job", {"n": 1})
    with pytest.raises(KeyboardInterrupt):
        drain()
    publish("job", {"n": 1})

    assert drain(raise_errors=False) == {"discarded": 2}
    assert reports() == [{"n": 1, "error": "Declined: card refused (51)"}] * 2
    assert [attempts for _, attempts, _ in states()] == [1, 1]
    assert announced == [("discarded", Declined, 1)] * 2


def spin(*_):
    time_out_now()
    while True:
        pass


async def hang():
    time_out_now()
    await asyncio.Event().wait()


async def fail():
    raise ValueError("no stock")


@pytest.mark.parametrize("act", [spin, hang])
def test_after_a_timeout_the_next_claim_calls_the_function_off_the_shared_threads(worker, announced, act):
    threads = []

    def note_thread(data, error):
        threads.append(threading.current_thread().name)
        return report(data, error)

    subscriber = worker.subscribe(act, on_failure=note_thread).publish()
    subscriber.run_due()
    assert reports() == announced == []
    subscriber.run_due()

    assert reports()[0]["error"].startswith("HandlerTimeout: subscriber-0 was still running")
    assert threads[0] not in ("MainThread", "event-loop")
    assert states()[0][:2] == ("discarded", 1)
    assert announced == [("discarded", HandlerTimeout, 1)]


@pytest.mark.parametrize("act", [fail, lambda: int("no stock")])
def test_a_function_that_passes_the_timeout_publishes_nothing(worker, act):
    def late(data, error):
        time_out_now()
        call = worker.watchdog.calls()[0]
        while not call.interrupted:
            pass
        return report(data, error)

    assert worker.subscribe(act, on_failure=late).publish().run_due() == ["failed"]

    assert reports() == []
    assert [error.partition(":")[0] for error in history()] == [
        "ValueError",
        "on_failure raised HandlerTimeout",
    ]


def test_eager_mode_delivers_the_failure_event(project, settings):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    project.subscribe("work", on_failure=report)
    project.subscribe("undo", "job.failed")

    publish("job", {"n": 1, "do": "give_up"})

    assert [run.n for run in project.runs("undo")] == [1]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("ignore", '"discard", or a function'),
        (lambda event: None, r"\(event, error\)"),
        (Declined, "not a class"),
        (asyncio.wait_for, "plain function"),
    ],
)
def test_a_bad_option_is_refused(scratch, value, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        subscribe("job", on_failure=value)(decline)


def test_it_cannot_be_a_default(scratch, settings):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"on_failure": "discard"}}

    with pytest.raises(ImproperlyConfigured, match="on_failure belongs to one subscriber"):
        subscribe("job")(decline)


def test_code_that_lacks_the_event_leaves_the_error_for_the_function(project):
    def interrupted(data, error):
        raise KeyboardInterrupt

    def run_with(event, on_failure):
        with override_subscribers():
            subscribe(event, name="work", retry=ONCE, on_failure=on_failure)(decline)
            if not Event.objects.exists():
                publish("job", {"n": 1})
            internals.pass_time(60)
            internals.run(internals.claim("work"))

    with pytest.raises(KeyboardInterrupt):
        run_with("job", interrupted)
    run_with("another", report)
    run_with("job", report)

    assert reports() == [{"n": 1, "error": "Declined: card refused (51)"}]
