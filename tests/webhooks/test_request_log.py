from datetime import timedelta

import time_machine
from django.utils import timezone

from django_domain_events import operations, publish
from django_domain_events.testing import drain


def test_a_request_is_logged_with_the_start_of_its_answer(receiver, endpoint, caplog):
    receiver.answer(500, "\x1b[2Jtheirs\0 🎉" + "x" * 5000)
    event = publish("order.paid")
    drain(raise_errors=False)

    logged = endpoint.requests.get()
    assert (logged.event_name, logged.event_uuid, logged.status) == ("order.paid", event.uuid, 500)
    assert logged.duration > timedelta(0)
    assert "🎉" in logged.answer
    assert logged.answer.isprintable()
    assert len(logged.answer) <= 2048
    elsewhere = caplog.text + str(list(event.deliveries.values("last_error", "failed_attempts__traceback")))
    assert "answered 500" in elsewhere
    assert "theirs" not in elsewhere
    assert endpoint.secret not in elsewhere


def test_only_the_latest_requests_are_kept(receiver, endpoint, make_endpoint, monkeypatch):
    monkeypatch.setattr("django_domain_events.contrib.webhooks.outbound.request_log.KEPT", 3)
    monkeypatch.setattr("django_domain_events.contrib.webhooks.outbound.request_log._TRIM_EVERY", 2)
    other = make_endpoint()
    other.ping()
    sent = [endpoint.ping().event_uuid for _ in range(7)]

    assert [one.event_uuid for one in endpoint.requests.all()] == sent[:-4:-1]
    assert other.requests.count() == 1


def test_erasing_an_event_removes_its_requests(receiver, endpoint):
    erased, kept = publish("order.paid"), publish("order.paid")
    drain()
    operations.erase(erased)

    assert endpoint.requests.get().event_uuid == kept.uuid


def test_retention_removes_requests_and_pings(receiver, endpoint):
    publish("order.paid")
    drain()
    endpoint.ping()
    with time_machine.travel(timezone.now() + timedelta(days=400)):
        kept = endpoint.ping()
        operations.purge()

    assert endpoint.requests.get().event_uuid == kept.event_uuid
