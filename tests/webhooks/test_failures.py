"""Retries, holds, disabling and recovery."""

from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from standardwebhooks import Webhook, WebhookVerificationError

from django_domain_events import DomainEventsError, InvalidDuration, operations, publish
from django_domain_events.contrib.webhooks.models import Endpoint
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain


def run(**options):
    return drain(raise_errors=False, **options)


def deliveries():
    return list(Delivery.objects.exclude(target="").order_by("pk").values_list("status", "last_error"))


def days_later(days):
    return time_machine.travel(datetime.now(UTC) + timedelta(days=days))


@pytest.mark.parametrize("status", [302, 400, 429, 500])
def test_only_2xx_succeeds_and_a_retry_keeps_its_id(receiver, endpoint, status):
    receiver.answer(status, "their words", Location="/elsewhere")
    publish("order.paid")
    run()
    [(state, error)] = deliveries()
    receiver.answer(204)
    run(advance="10 seconds")

    assert (state, error.endswith(f"The endpoint answered {status}.")) == ("retrying", True)
    assert deliveries()[0][0] == "succeeded"
    assert receiver.paths == ["/", "/"]
    assert len({one.headers["webhook-id"] for one in receiver.got}) == 1


def test_a_delivery_is_retried_for_about_three_days(receiver, endpoint):
    receiver.answer(500)
    publish("order.paid")
    run(advance="71 hours")
    assert deliveries()[0][0] == "retrying"
    run(advance="6 hours")

    assert deliveries()[0][0] == "failed"
    assert 20 < len(receiver.got) < 30


def test_a_breaker_stops_only_the_failing_endpoint(receiver, endpoint, make_endpoint):
    make_endpoint("/healthy")
    receiver.answer(500)
    for _ in range(8):
        publish("order.paid")
    run()

    assert receiver.paths == ["/"] * 5 + ["/healthy"] * 8


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_holds_the_endpoint_for_an_hour_at_most(receiver, endpoint, status):
    receiver.answer(status, Retry_After="999999")
    publish("order.paid")
    publish("order.shipped")
    run(advance="59 minutes")
    assert len(receiver.got) == 1
    receiver.answer(200)

    assert run(advance="2 minutes") == {"succeeded": 2}


def test_a_url_that_is_refused_at_sending_names_the_cause(receiver, endpoint, settings):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOW_HTTP": True}}
    publish("order.paid")
    run()

    assert receiver.got == []
    assert "only to public addresses" in deliveries()[0][1]
    assert "only to public addresses" in endpoint.requests.get().error


def test_410_disables_the_endpoint_and_discards_what_waited(receiver, exposed, make_endpoint):
    endpoint = make_endpoint(tenant="acme")
    receiver.answer(410)
    for _ in range(3):
        publish("order.paid", tenant="acme")
    run()
    publish("order.paid", tenant="acme")
    run()

    endpoint.refresh_from_db()
    assert (len(receiver.got), endpoint.is_enabled) == (1, False)
    assert set(deliveries()) == {("discarded", "The endpoint is disabled. It answered 410 Gone.")}
    told = Event.objects.about(endpoint, tenant="acme").get(name="webhooks.endpoint_disabled")
    assert told.data == {"endpoint_id": str(endpoint.id), "reason": "It answered 410 Gone."}


def test_five_days_of_failures_disable_it_and_enable_and_resend_recover(receiver, endpoint):
    receiver.answer(500)
    for _ in range(7):
        publish("order.paid")
    run()
    # The open breaker keeps these past their three days.
    with days_later(4.9):
        run()
        assert Endpoint.objects.get().is_enabled
    with days_later(5.1):
        run()
        assert set(deliveries()) == {
            ("discarded", "The endpoint is disabled. It has only failed for five days.")
        }
        publish("order.shipped")
        run()
        with pytest.raises(DomainEventsError, match="Enable it"):
            endpoint.resend("6 days")
        receiver.answer(200)
        endpoint.enable()

        assert endpoint.resend("6 days") == 8
        assert run(advance="1 minute") == {"succeeded": 8}
    assert Event.objects.filter(name="webhooks.endpoint_disabled").count() == 1


def test_a_success_starts_the_five_days_again(receiver, endpoint):
    for days, status in [(0, 500), (2, 200), (4, 500), (6, 500)]:
        with days_later(days):
            receiver.answer(status)
            publish("order.paid")
            run()

    assert Endpoint.objects.get().is_enabled


def test_a_failure_long_ago_does_not_count(receiver, endpoint):
    receiver.answer(500)
    for days in (0, 30):
        with days_later(days):
            publish("order.paid")
            run()

    assert Endpoint.objects.get().is_enabled


def test_deleting_an_endpoint_discards_what_waited(receiver, endpoint):
    receiver.answer(500)
    publish("order.paid")
    run()
    endpoint.delete()

    assert deliveries() == [("discarded", "The endpoint was deleted.")]


def test_resend_keeps_the_id_and_reaches_one_endpoint_of_one_tenant(receiver, endpoint, make_endpoint):
    make_endpoint("/other")
    publish("order.paid")
    since = publish("order.shipped").published_at
    publish("order.shipped", tenant="acme")
    publish("user.joined")
    run()
    first = {(one.path, one.json["type"]): one for one in receiver.got}
    receiver.got.clear()

    assert endpoint.resend(since) == 1
    run()
    [again] = receiver.got
    assert len({one.headers["webhook-id"] for one in first.values()}) == 4
    assert again.headers["webhook-id"] == first["/", "order.shipped"].headers["webhook-id"]
    assert again.body == first["/", "order.shipped"].body


def test_resend_leaves_out_a_cancelled_event(receiver, endpoint):
    operations.cancel(publish("order.paid", after="1 hour"))

    assert endpoint.resend("1 day") == 0


def test_what_waits_follows_an_endpoint_to_its_new_url(receiver, endpoint):
    receiver.answer(500)
    for _ in range(7):
        publish("order.paid")
    run()
    Endpoint.objects.update(url=f"{receiver.url}/new")

    assert run(advance="1 minute") == {"succeeded": 7}


def test_both_secrets_sign_during_the_overlap(receiver, endpoint):
    old = endpoint.secret
    new = endpoint.rotate_secret()
    publish("order.paid")
    run()
    for secret in (old, new):
        Webhook(secret).verify(receiver.got[0].body, receiver.got[0].headers)

    with days_later(1.01):
        publish("order.paid")
        run()
        Webhook(new).verify(receiver.got[1].body, receiver.got[1].headers)
        with pytest.raises(WebhookVerificationError, match="No matching signature"):
            Webhook(old).verify(receiver.got[1].body, receiver.got[1].headers)


def test_a_bad_overlap_changes_nothing(endpoint):
    with pytest.raises(InvalidDuration, match="overlap"):
        endpoint.rotate_secret("soon")

    assert Endpoint.objects.get().secret == endpoint.secret


def test_a_ping_reaches_a_disabled_endpoint_and_changes_nothing(receiver, endpoint):
    endpoint.disable()
    request = endpoint.ping()

    [got] = receiver.got
    assert Webhook(endpoint.secret).verify(got.body, got.headers)["type"] == "webhooks.ping"
    assert (request.succeeded, endpoint.requests.get().event_name) == (True, "webhooks.ping")
    assert not Endpoint.objects.get().is_enabled
