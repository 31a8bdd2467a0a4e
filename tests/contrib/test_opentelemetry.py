import asyncio

import pytest
from asgiref.sync import async_to_sync
from opentelemetry import baggage, context, trace
from opentelemetry.semconv._incubating.attributes import messaging_attributes as conventions

from django_domain_events import (
    InvalidEvent,
    RetryPolicy,
    apublish,
    declare_event,
    publish,
    publish_group,
    schedule,
    suppress_events,
)
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery
from django_domain_events.publishing.ticks import publish_tick
from tests.contrib import traced
from tests.contrib.traced import spans, tracer

TRACING = "django_domain_events.contrib.opentelemetry.tracing"
OWN = "messaging.django_domain_events."
FOREIGN = {"trace_id": "0x" + "ab" * 16, "span_id": "0x" + "cd" * 8}


@pytest.fixture(autouse=True)
def _tracing(project, settings):
    settings.DOMAIN_EVENTS = {"HANDLER_MIDDLEWARE": [TRACING]}
    project.declare(traced.start_sdk)
    yield
    traced.start_sdk().force_flush()


def id_of(span):
    return span["context"]["span_id"]


def linked(span):
    return [link["context"]["span_id"] for link in span["links"]]


def own(span, name):
    return span["attributes"].get(OWN + name)


def test_one_trace_runs_from_the_request_through_a_real_manager(project):
    quick = RetryPolicy.fixed(0.01, max_attempts=2)
    project.subscribe("mail", handler=traced.handler, retry=quick)
    project.subscribe("hook", handler=traced.async_handler, timeout=0.5, retry=RetryPolicy(max_attempts=1))
    project.subscribe("audit", "mailed")
    with tracer.start_as_current_span("request"):
        publish("job", {"do": {"mail": ["fail no route", "publish mailed"], "hook": "sleep 30"}})

    manager = project.manager()
    project.wait_for(succeeded=2, failed=1)
    assert manager.stop() == 0

    [request], [producer] = spans("request"), spans("publish job")
    assert {span["context"]["trace_id"] for span in spans()} == {request["context"]["trace_id"]}
    assert producer["parent_id"] == id_of(request)
    attempts = {
        (span["attributes"]["messaging.destination.subscription.name"], own(span, "attempt")): span
        for span in spans("process job")
    }
    assert {
        key: (own(span, "outcome"), span["attributes"].get("error.type"), span["status"]["status_code"])
        for key, span in attempts.items()
    } == {
        ("mail", 1): ("retrying", "ValueError", "ERROR"),
        ("mail", 2): ("succeeded", None, "UNSET"),
        ("hook", 1): ("failed", "HandlerTimeout", "ERROR"),
    }
    for span in attempts.values():
        assert (span["parent_id"], linked(span)) == (id_of(producer), [id_of(producer)])
    assert {span["parent_id"] for span in spans("work")} == set(map(id_of, attempts.values()))
    [second_producer], [last] = spans("publish mailed"), spans("process mailed")
    assert second_producer["parent_id"] == id_of(attempts["mail", 2])
    assert last["parent_id"] == id_of(second_producer)
    [exception] = attempts["mail", 1]["events"]
    assert "ValueError: no route" in exception["attributes"]["exception.stacktrace"]


def test_spans_follow_the_messaging_conventions_and_hold_no_data(project):
    project.subscribe("mail")
    event = publish("job", {"n": "a private matter"})
    project.run_due()

    [producer], [consumer] = spans("publish job"), spans("process job")
    shared = {
        "messaging.system": "django_domain_events",
        "messaging.system.name": "django_domain_events",
        conventions.MESSAGING_DESTINATION_NAME: "job",
        conventions.MESSAGING_MESSAGE_ID: str(event.uuid),
        conventions.MESSAGING_MESSAGE_CONVERSATION_ID: str(event.correlation_id),
    }
    assert (producer["kind"], consumer["kind"]) == ("SpanKind.PRODUCER", "SpanKind.CONSUMER")
    assert producer["attributes"] == shared | {
        conventions.MESSAGING_OPERATION_NAME: "publish",
        conventions.MESSAGING_OPERATION_TYPE: "send",
    }
    assert consumer["attributes"] == shared | {
        conventions.MESSAGING_OPERATION_NAME: "process",
        conventions.MESSAGING_OPERATION_TYPE: conventions.MessagingOperationTypeValues.PROCESS.value,
        conventions.MESSAGING_DESTINATION_SUBSCRIPTION_NAME: "mail",
        OWN + "delivery_id": Delivery.objects.get().id,
        OWN + "attempt": 1,
        OWN + "outcome": "succeeded",
    }
    assert "private" not in str(spans())


@pytest.mark.parametrize(
    ("script", "outcome", "error"),
    [
        ("later 60", "postponed", None),
        ("discard spam", "discarded", None),
        ("give_up no", "failed", "GiveUp"),
        ("exit", "retrying", "SystemExit"),
    ],
)
def test_only_a_failure_marks_the_span_as_an_error(project, script, outcome, error):
    project.subscribe("mail")
    publish("job", {"do": script})

    assert project.run_due() == [outcome]
    [span] = spans("process job")
    assert (own(span, "outcome"), span["attributes"].get("error.type")) == (outcome, error)
    assert span["status"]["status_code"] == ("ERROR" if error else "UNSET")


def test_both_spans_name_the_tenant(project):
    project.subscribe("mail")
    publish("job", {}, tenant="acme")
    project.run_due()

    assert [own(span, "tenant") for span in spans()] == ["acme", "acme"]


def test_an_event_that_cannot_be_decoded_is_an_error(project):
    publish("job", {})
    project.subscribe("mail")
    publish("job", {})
    declare_event("job", version=2, upgrade=lambda data, version: data["missing"])

    assert project.run_due() == ["retrying"]
    assert spans("process job")[0]["status"]["status_code"] == "ERROR"


def test_a_batch_is_one_span_that_links_to_each_event(project):
    project.subscribe("index", batch=True)
    events = [publish("job", {}), *publish_group("job", [{}, {}])]
    project.run_due()

    [single, group], [batch] = spans("publish job"), spans("process job")
    assert group["attributes"][conventions.MESSAGING_BATCH_MESSAGE_COUNT] == 2
    assert batch["attributes"][conventions.MESSAGING_BATCH_MESSAGE_COUNT] == 3
    assert conventions.MESSAGING_MESSAGE_ID not in batch["attributes"] | group["attributes"]
    assert (batch["parent_id"], linked(batch)) == (None, [id_of(single), id_of(group), id_of(group)])
    assert [link["attributes"]["messaging.message.id"] for link in batch["links"]] == [
        str(event.uuid) for event in events
    ]


def test_a_failed_batch_of_several_names_is_an_error_with_no_destination(project):
    project.subscribe("index", "job", "other", batch=True)
    publish("job", {"do": "fail"})
    publish("other", {})
    project.run_due()

    [batch] = spans("process")
    assert (own(batch, "outcome"), batch["attributes"]["error.type"]) == ("released", "ValueError")


def test_inside_a_runners_own_span_the_publisher_stays_the_parent(project):
    project.subscribe("mail")
    publish("job", {})
    with tracer.start_as_current_span("task") as task:
        project.run_due()
        assert trace.get_current_span() is task

    [producer], [consumer] = spans("publish job"), spans("process job")
    assert consumer["parent_id"] == id_of(producer)
    assert linked(consumer) == [id_of(producer), id_of(spans("task")[0])]


def test_baggage_reaches_the_handler_and_no_further(project):
    project.subscribe("mail", handler=traced.handler)
    token = context.attach(baggage.set_baggage("plan", "gold"))
    publish("job", {})
    context.detach(token)
    publish("job", {})
    project.run_due()

    assert [span["attributes"]["plan"] for span in spans("work")] == ["gold", ""]


def test_a_trace_context_that_the_caller_gives_is_kept(project):
    project.subscribe("mail")
    publish("job", {}, metadata={"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01"})
    project.run_due()

    [producer], [consumer] = spans("publish job"), spans("process job")
    assert linked(producer) == [consumer["parent_id"]] == [FOREIGN["span_id"]]
    assert consumer["context"]["trace_id"] == FOREIGN["trace_id"]


@pytest.mark.parametrize("value", ["nonsense", 7, None, ["a", 1], {"a": 1}])
def test_metadata_that_is_no_trace_context_starts_a_new_trace(project, value):
    project.subscribe("mail")
    publish("job", {}, metadata={"traceparent": value, "tracestate": value, "baggage": value})

    assert project.run_due() == ["succeeded"]
    assert spans("process job")[0]["parent_id"] is None


def test_an_unsampled_trace_stays_unsampled(project):
    project.subscribe("mail")
    with trace.use_span(trace.NonRecordingSpan(trace.SpanContext(1, 1, is_remote=True))):
        publish("job", {})

    assert project.run_due() == ["succeeded"]
    assert spans() == []


def test_a_duplicate_links_to_the_first_publish():
    for _ in range(2):
        publish("job", {}, idempotency_key="once")

    first, second = spans("publish job")
    assert (own(first, "duplicate"), linked(first)) == (None, [])
    assert (own(second, "duplicate"), linked(second)) == (True, [id_of(first)])


def test_a_refused_publish_is_an_error_and_still_raises():
    with pytest.raises(InvalidEvent):
        publish("job", {}, metadata={"n": float("nan")})

    assert spans("publish job")[0]["attributes"]["error.type"] == "InvalidEvent"


def test_async_publishers_keep_their_own_traces():
    async def request(name):
        with tracer.start_as_current_span(name):
            await apublish(name, {})

    async def both():
        await asyncio.gather(request("a"), request("b"))

    async_to_sync(both)()

    for name in "ab":
        assert spans(f"publish {name}")[0]["parent_id"] == id_of(spans(name)[0])


def test_a_schedules_tick_starts_a_trace():
    schedule("@daily", "job")
    event = publish_tick(database(), get_registry().schedules[0], database().now())

    assert id_of(spans("publish job")[0])[2:] in event.metadata["traceparent"]


def test_nothing_is_traced_when_suppressed_or_turned_off(settings):
    with suppress_events():
        publish("job", {})
    settings.DOMAIN_EVENTS = {}

    assert publish("job", {}).metadata == {}
    assert spans() == []
