"""Runs the consumer of docs/recipes/brokers.md, as the page prints it, in a process of its own."""

import json

import pytest
import redis
from django.db.models import Q

from django_domain_events import publish
from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.brokers.brokers import TOPIC
from tests.brokers.test_relays import run_recipe
from tests.support.manual import python_block
from tests.support.refusing import refusing
from tests.support.servers import Redis

pytestmark = pytest.mark.brokers

TRACEPARENT = f"00-{'ab' * 16}-{'cd' * 8}-01"


@pytest.fixture
def server(project, settings):
    with Redis() as server:
        settings.REDIS_URL = project.settings["REDIS_URL"] = server.url
        yield server


@pytest.fixture
def client(server):
    with redis.Redis.from_url(server.url) as client:
        yield client


def start_consumer(project):
    command = python_block("recipes/brokers.md", "class Command(")
    return project.start("-c", f"import django\ndjango.setup()\n{command}\nCommand().handle()")


def message(number, **attributes):
    return json.dumps(
        {"id": str(number), "source": "/shop", "type": "shop.paid", "data": number} | attributes
    )


def send(client, *bodies):
    for body in bodies:
        client.xadd(TOPIC, {"event": body})


def wait_until_acknowledged(project, client):
    def is_done():
        last = client.xinfo_stream(TOPIC)["last-generated-id"]
        return [(one["last-delivered-id"], one["pending"]) for one in client.xinfo_groups(TOPIC)] == [
            (last, 0)
        ]

    project.wait_until(is_done, "every message to be acknowledged")


def received():
    return Event.objects.filter(name__startswith="inbox.").order_by("id")


def test_a_relayed_event_arrives_once_with_its_tenant_subject_chain_and_trace(project, client):
    relay = run_recipe("redis")
    metadata = {"traceparent": TRACEPARENT, "user_id": 3}
    sent = [
        publish("shop.paid", {"note": "é\n"}, tenant="100%\n", subject="a%0A\t", metadata=metadata),
        publish("shop.paid", None, correlation_id="checkout-1"),
    ]
    with relay["client"]:
        drain()
    send(client, *(fields[b"event"] for _, fields in client.xrange(TOPIC)))

    start_consumer(project)
    wait_until_acknowledged(project, client)

    arrived = {event.tenant: event for event in received()}
    assert received().count() == 2
    for event in sent:
        copy = arrived[event.tenant]
        assert (copy.name, copy.data, copy.subject) == ("inbox.shop.paid", event.data, event.subject)
        assert copy.correlation_id == event.correlation_id
    assert arrived["100%\n"].metadata == {"dataversion": 1, "traceparent": TRACEPARENT}


def test_a_bad_message_is_set_aside_and_holds_up_nothing(project, client):
    bad = [
        b"\xff",
        b"[]",
        b"{}",
        b"null",
        b"[" * 100_000,
        *(
            message(1, **attributes).encode()
            for attributes in (
                {"type": 5},
                {"type": "*"},
                {"id": None},
                {"tenant": ""},
                {"tenant": ["acme"]},
                {"tenant": "%00"},
                {"subject": 5},
                {"correlationid": {}},
                {"data": "\ud800"},
                {"data": "x" * 300_000},
            )
        ),
    ]
    send(client, *bad, message(2), message(2, source="/another"))

    start_consumer(project)
    wait_until_acknowledged(project, client)

    assert [fields[b"event"] for _, fields in client.xrange(f"{TOPIC}:warehouse:rejected")] == bad
    assert [event.data for event in received()] == [2, 2]


def test_nothing_is_lost_or_stored_twice_when_the_database_or_redis_fails(project, server, client):
    send(client, message(0), message(1, subject="refused"), message(2))

    with refusing(Event, Q(subject="refused")):
        assert start_consumer(project).wait() == 1
    assert [event.data for event in received()] == [0]
    assert client.xpending(TOPIC, "warehouse")["pending"] == 2

    # It now stops between a commit and its acknowledgement.
    server.execute("ACL SETUSER default -xack")
    assert start_consumer(project).wait() == 1
    assert [event.data for event in received()] == [0, 1]
    assert client.xpending(TOPIC, "warehouse")["pending"] == 2

    server.execute("ACL SETUSER default +xack")
    consumer = start_consumer(project)
    wait_until_acknowledged(project, client)
    server.kill()
    assert consumer.wait() == 1

    server.start()
    send(client, message(3))
    start_consumer(project)
    wait_until_acknowledged(project, client)
    assert [event.data for event in received()] == [0, 1, 2, 3]
