"""The official SDK accepts what `to_cloudevent` makes, and reads the same values from it."""

import json
from datetime import datetime

import pytest

from django_domain_events import declare_event, publish, subscribe
from django_domain_events.contrib.cloudevents import to_cloudevent
from django_domain_events.testing import drain, override_subscribers
from tests.contrib import traced
from tests.contrib.test_cloudevents import SOURCE, TEXTS, TRACEPARENT

pytestmark = [pytest.mark.brokers, pytest.mark.django_db]

EVENTS = {
    "bare": {},
    "null": {"data": None},
    "empty subject": {"subject": ""},
    "traced": {"data": [1], "metadata": {"traceparent": TRACEPARENT, "tracestate": "a=1", "User_Id": 3}},
    **{f"text {n}": {"data": {text: text}, "subject": text, "tenant": text} for n, text in enumerate(TEXTS)},
}


@pytest.fixture
def messages():
    messages = []
    with override_subscribers():
        subscribe("*", name="relay")(
            lambda _, context: messages.append(to_cloudevent(context, source=SOURCE))
        )
        yield messages


def read(message):
    from cloudevents.core.bindings.http import HTTPMessage, from_http_event

    headers = {"content-type": "application/cloudevents+json"}
    return from_http_event(HTTPMessage(headers, json.dumps(message).encode()))


@pytest.mark.parametrize("options", EVENTS.values(), ids=EVENTS)
def test_the_sdk_reads_every_attribute_and_the_data(messages, options):
    declare_event("shop.paid", version=4)
    published = publish("shop.paid", **options)
    drain()
    [message] = messages

    event = read(message)

    assert (event.get_id(), event.get_type()) == (str(published.uuid), "shop.paid")
    assert (event.get_data(), event.get_extension("dataversion")) == (published.data, 4)
    assert {**event.get_attributes(), "data": event.get_data()} == {
        **message,
        "time": datetime.fromisoformat(message["time"]),
    }


def test_the_sdk_would_refuse_a_wrong_message(messages):
    from cloudevents.core.exceptions import CloudEventValidationError

    publish("shop.paid")
    drain()

    for mistake in ({"correlation_id": "1"}, {"subject": ""}, {"time": "2026-01-01T00:00:00"}):
        with pytest.raises(CloudEventValidationError):
            read(messages[0] | mistake)


def test_a_consumer_can_continue_the_publishers_trace(messages, settings, monkeypatch, tmp_path):
    from opentelemetry import baggage, context, propagate, trace

    monkeypatch.setenv("TEST_FOLDER", str(tmp_path))
    settings.DOMAIN_EVENTS = {"HANDLER_MIDDLEWARE": ["django_domain_events.contrib.opentelemetry.tracing"]}
    provider = traced.start_sdk()
    token = context.attach(baggage.set_baggage("plan", "gold"))
    with traced.tracer.start_as_current_span("request") as request:
        event = publish("shop.paid")
    context.detach(token)
    drain()
    provider.force_flush()

    continued = propagate.extract(read(messages[0]).get_attributes())

    assert trace.get_current_span(continued).get_span_context().trace_id == request.context.trace_id
    assert event.metadata["baggage"] == "plan=gold"
    assert "gold" not in json.dumps(messages)
