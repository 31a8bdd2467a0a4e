"""What each sender's view accepts, and what it calls the event."""

import hmac
import json
import time
from functools import partial
from urllib.parse import urlencode

import pytest

from django_domain_events.contrib.webhooks import inbound, testing
from django_domain_events.models import Event
from tests.support.inbound import INVOICE, OTHER_SECRET, SECRET, stripe, with_headers

BODY = {**INVOICE, "action": "opened", "event_id": "Ev1", "event": {"type": "app_mention"}}
SENDERS = {
    inbound.Stripe: (testing.stripe_request, "invoice.paid"),
    inbound.GitHub: (partial(testing.github_request, event="issues", id="1"), "issues.opened"),
    inbound.Shopify: (partial(testing.shopify_request, topic="orders/create", id="1"), "orders.create"),
    inbound.Slack: (testing.slack_request, "app_mention"),
    inbound.Standard: (partial(testing.standard_request, id="1"), "invoice.paid"),
}
each_sender = pytest.mark.parametrize("view", SENDERS)


def signed(view, data=BODY, **options):
    return SENDERS[view][0](data, **{"secret": SECRET, **options})


def names():
    return list(Event.objects.order_by("id").values_list("name", flat=True))


@each_sender
def test_the_whole_body_is_published_once_under_any_of_the_secrets(serve, view):
    post = serve(view, prefix=view.prefix or "standard", secrets=[OTHER_SECRET, SECRET])

    assert post(signed(view)).status_code == 200
    assert post(signed(view, secret=OTHER_SECRET)).status_code == 200

    event = Event.objects.get()
    assert (event.name, event.data) == (f"{view.__name__.lower()}.{SENDERS[view][1]}", BODY)


@each_sender
def test_another_id_is_another_event(serve, view):
    post = serve(view, prefix="eu.partner")
    in_body = view in (inbound.Stripe, inbound.Slack)

    post(signed(view))
    post(signed(view, {**BODY, "id": "2", "event_id": "2"}) if in_body else signed(view, id="2"))

    assert names() == [f"eu.partner.{SENDERS[view][1]}"] * 2


@each_sender
def test_a_request_that_the_sender_did_not_sign_gets_401(serve, view):
    post, genuine = serve(view, prefix="partner"), signed(view)
    requests = [
        signed(view, secret=OTHER_SECRET),
        {**genuine, "data": genuine["data"] + b" "},
        {**genuine, "headers": {}},
        {**genuine, "headers": {name: value[:-2] for name, value in genuine["headers"].items()}},
        *(
            {**genuine, "headers": dict.fromkeys(genuine["headers"], value)}
            for value in ("", ",=, ", "é", "t=²,v1=\udcff", "9" * 5000)
        ),
    ]

    assert {post(request).status_code for request in requests} == {401}
    assert names() == []


@each_sender
def test_signatures_are_compared_in_constant_time(serve, view, monkeypatch):
    post = serve(view, prefix="partner")
    monkeypatch.setattr(hmac, "compare_digest", lambda theirs, ours: False)
    assert post(signed(view)).status_code == 401

    monkeypatch.setattr(hmac, "compare_digest", lambda theirs, ours: True)
    assert post(signed(view, secret=OTHER_SECRET)).status_code == 200


@pytest.mark.parametrize("view", [inbound.Stripe, inbound.Slack, inbound.Standard])
def test_the_signed_time_must_be_within_five_minutes(serve, view):
    post, now = serve(view, prefix="partner"), int(time.time())
    old = signed(view, timestamp=now - 1000)
    renewed = {name: value.replace(str(now - 1000), str(now)) for name, value in old["headers"].items()}

    for timestamp in (now - 302, now + 360, -now, 10**400):
        response = post(signed(view, timestamp=timestamp))
        assert (response.status_code, b"300 seconds" in response.content) == (401, True)
    assert post(with_headers(old, renewed)).status_code == 401
    assert names() == []
    assert {post(signed(view, timestamp=now + step)).status_code for step in (-240, 299)} == {200}


def test_stripe_may_send_several_signatures_but_only_v1_counts(serve):
    post, request = serve(), stripe()
    header = request["headers"]["Stripe-Signature"]

    assert post(with_headers(request, {"Stripe-Signature": header.replace("v1=", "v0=")})).status_code == 401
    several = header.replace("v1=", "v1=00,v0=11,v1=") + ",other"
    assert post(with_headers(request, {"Stripe-Signature": several})).status_code == 200


def test_a_second_time_in_stripes_header_does_not_renew_an_old_request(serve):
    post, request = serve(), stripe(timestamp=1000)
    old, now = request["headers"]["Stripe-Signature"], f"t={int(time.time())}"

    for header in (f"{old},{now}", f"{now},{old}"):
        assert post(with_headers(request, {"Stripe-Signature": header})).status_code == 401


def test_github_may_send_a_form_and_no_action(serve):
    data = {"ref": "a+b & c=é"}
    form = urlencode({"payload": json.dumps(data, ensure_ascii=False)}).encode()
    request = testing.github_request(form, secret=SECRET, event="push")

    serve(inbound.GitHub)({**request, "content_type": "application/x-www-form-urlencoded"})

    assert list(Event.objects.values_list("name", "data")) == [("github.push", data)]


@pytest.mark.parametrize("id_header", ["Shopify-Webhook-Id", "Shopify-Event-Id", "X-Shopify-Webhook-Id"])
def test_shopify_may_use_its_other_headers(serve, id_header):
    post, request = serve(inbound.Shopify), signed(inbound.Shopify)
    signature = request["headers"]["X-Shopify-Hmac-Sha256"]

    for id in "112":
        post(
            {**request, "headers": {"Shopify-Hmac-Sha256": signature, "Shopify-Topic": "a/b", id_header: id}}
        )

    assert names() == ["shopify.a.b"] * 2


def test_slacks_challenge_is_verified_and_answered_but_not_stored(serve):
    post, data = serve(inbound.Slack), {"type": "url_verification", "challenge": "<b>"}

    assert post(signed(inbound.Slack, data)).json() == {"challenge": "<b>"}
    assert post(signed(inbound.Slack, data, secret=OTHER_SECRET)).status_code == 401
    assert names() == []


def test_slacks_notice_of_dropped_events_is_published_once_for_each_minute(serve):
    post, notice = serve(inbound.Slack), {"type": "app_rate_limited", "api_app_id": "A", "team_id": "T"}

    for minute in (60, 60, 120):
        post(signed(inbound.Slack, {**notice, "minute_rate_limited": minute}))

    assert names() == ["slack.app_rate_limited"] * 2


@each_sender
def test_a_signed_body_that_is_no_event_gets_400(serve, view):
    post = serve(view, prefix="partner")
    requests = [signed(view, body) for body in (b"", b"{", b"\xff{}", b'{"a": NaN}', b"[-Infinity]")]
    if view in (inbound.GitHub, inbound.Shopify):
        unsigned = list(signed(view)["headers"])[1:]
        requests += [with_headers(signed(view), {name: ""}) for name in unsigned]
    else:
        requests += [signed(view, data) for data in ({}, [], None, "event", 1, {"type": 1, "event": 1})]

    assert {post(request).status_code for request in requests} == {400}
    assert names() == []


def test_only_post_is_allowed(serve, client):
    serve()

    assert client.get("/hook/").status_code == 405
