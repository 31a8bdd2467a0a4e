"""tests/brokers/test_cloudevents_sdk.py has the official SDK read the same messages."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from urllib.parse import unquote

import pytest
import time_machine
from django.utils import timezone

from django_domain_events import DomainEvent, publish, subscribe
from django_domain_events.contrib.cloudevents import to_cloudevent
from django_domain_events.testing import drain, override_subscribers

pytestmark = pytest.mark.django_db

SOURCE = "https://shop.example.com"
TRACEPARENT = f"00-{'ab' * 16}-{'cd' * 8}-01"
#: Texts, and what they become in an attribute.
TEXTS = {
    "a\r\nce-tenant: b": "a%0D%0Ace-tenant: b",
    "a%0D%0Ace-tenant: b": "a%250D%250Ace-tenant: b",
    "\x1b[2J\x7f\x85": "%1B[2J%7F%C2%85",
    "\ufdd0\uffff\U0010fffe": "%EF%B7%90%EF%BF%BF%F4%8F%BF%BE",
    '"</script>\\ é\u202e🎉': '"</script>\\ é\u202e🎉',
}


@pytest.fixture
def contexts():
    """Gives the contexts of all that has been published."""
    found = []

    def contexts():
        drain()
        return found

    with override_subscribers():
        subscribe("*", name="relay")(lambda data, context: found.append(context))
        yield contexts


@pytest.fixture
def message(contexts):
    """Gives the latest event's message, after a trip through JSON."""
    return lambda: json.loads(json.dumps(to_cloudevent(contexts()[-1], source=SOURCE)))


def at(moment):
    # Given a datetime, time-machine would change the process's zone too.
    return time_machine.travel(moment.timestamp(), tick=False)


def test_a_message_has_the_events_facts_and_of_its_metadata_only_the_trace(message):
    metadata = {"traceparent": TRACEPARENT, "tracestate": "a=1,b=2", "baggage": "plan=gold", "user_id": 3}
    with at(datetime(2026, 3, 1, 12, tzinfo=UTC)):
        event = publish(
            "shop.paid", {"id": 7}, subject="order:7", tenant="acme", metadata=metadata, correlation_id="c"
        )

        assert message() == {
            "specversion": "1.0",
            "id": str(event.uuid),
            "source": SOURCE,
            "type": "shop.paid",
            "time": "2026-03-01T12:00:00.000000Z",
            "subject": "order:7",
            "partitionkey": "order:7",
            "tenant": "acme",
            "correlationid": str(event.correlation_id),
            "traceparent": TRACEPARENT,
            "tracestate": "a=1,b=2",
            "datacontenttype": "application/json",
            "dataversion": 1,
            "data": {"id": 7},
        }


def test_what_an_event_lacks_is_left_out_whatever_its_metadata_says(message):
    publish("shop.paid", metadata={"tenant": "acme", "subject": "order:7", "tracestate": "a=1"})

    assert message().keys().isdisjoint(["subject", "partitionkey", "tenant", "traceparent", "tracestate"])


def test_the_time_is_utc_without_use_tz_even_in_the_hour_that_repeats(message, contexts, settings):
    with at(datetime(2025, 11, 2, 7, 30, tzinfo=UTC)):
        publish("shop.paid")
        contexts()
        settings.USE_TZ, settings.TIME_ZONE = False, "America/Chicago"

        with timezone.override("Asia/Tokyo"):
            assert to_cloudevent(contexts()[0], source=SOURCE)["time"] == "2025-11-02T07:30:00.000000Z"


def test_an_old_event_has_todays_name_data_and_version(message):
    publish("shop.charged", {"cents": 250})

    class Paid(DomainEvent, name="shop.paid", version=2, aliases=["shop.charged"]):
        amount: Decimal

        @staticmethod
        def upgrade(data, version):
            return {"amount": Decimal(data["cents"]) / 100}

    assert message().items() >= {"type": "shop.paid", "dataversion": 2, "data": {"amount": "2.5"}}.items()


@pytest.mark.parametrize(("text", "encoded"), TEXTS.items(), ids=range(len(TEXTS)))
def test_forbidden_characters_are_encoded_in_attributes_and_kept_in_data(message, text, encoded):
    publish("shop.100%", text, subject=text, tenant=text)

    found = message()

    assert [found[name] for name in ("subject", "partitionkey", "tenant")] == [encoded] * 3
    assert (found["type"], found["data"], unquote(encoded)) == ("shop.100%25", text, text)


@pytest.mark.parametrize(
    "parent", ["secret", {"password": "x"}, None, f"{TRACEPARENT}\n", f"00-{'0' * 32}-{'cd' * 8}-01"]
)
def test_a_malformed_traceparent_is_left_out(message, parent):
    publish("shop.paid", metadata={"traceparent": parent, "tracestate": "a=1"})

    assert message().keys().isdisjoint(["traceparent", "tracestate"])


@pytest.mark.parametrize("state", ["", ["a=1"], "a=1\r\nb: 2", "a=" + "1" * 600], ids=range(4))
def test_a_malformed_tracestate_is_left_out(message, state):
    publish("shop.paid", metadata={"traceparent": TRACEPARENT, "tracestate": state})

    assert message().keys() & {"traceparent", "tracestate"} == {"traceparent"}


def test_the_source_must_be_a_uri(contexts):
    publish("shop.paid")
    [context] = contexts()

    for source in ("/shop", "shop", "urn:example:shop", "https://[::1]/a%20b?c=d#e"):
        assert to_cloudevent(context, source=source)["source"] == source
    for source in ("", None, "my shop", "/shop\n", "/é", "100%"):
        with pytest.raises(ValueError, match="source must be a URI"):
            to_cloudevent(context, source=source)
