"""The inbound views and their test requests agree with the senders' own libraries. Nothing is sent."""

import json
import time
from datetime import UTC, datetime

import pytest

from django_domain_events.contrib.webhooks import inbound, testing
from django_domain_events.models import Event
from tests.support.inbound import INVOICE, SECRET, route

pytestmark = pytest.mark.ecosystem

DATA = {**INVOICE, "object": "event", "event_id": "Ev1", "event": {"type": "message"}}
TEXT = json.dumps(DATA, ensure_ascii=False, indent=2)
BODY = TEXT.encode()


@pytest.fixture
def receive(db, settings, client):
    def receive(view, headers, **options):
        route(settings, view.as_view(secrets=[SECRET], **options))
        assert client.post("/hook/", BODY + b" ", "application/json", headers=headers).status_code == 401
        assert client.post("/hook/", BODY, "application/json", headers=headers).status_code == 200
        assert Event.objects.get().data == DATA

    return receive


def test_stripe(receive):
    import stripe

    theirs = stripe.WebhookSignature.generate_signature_header(TEXT, SECRET)
    ours = testing.stripe_request(DATA, secret=SECRET)

    receive(inbound.Stripe, {"Stripe-Signature": theirs})
    event = stripe.Webhook.construct_event(ours["data"], ours["headers"]["Stripe-Signature"], SECRET)
    assert event.type == "invoice.paid"


def test_slack(receive):
    from slack_sdk.signature import SignatureVerifier

    slack, now = SignatureVerifier(SECRET), str(int(time.time()))
    theirs = slack.generate_signature(timestamp=now, body=BODY)
    ours = testing.slack_request(DATA, secret=SECRET)

    receive(inbound.Slack, {"X-Slack-Signature": theirs, "X-Slack-Request-Timestamp": now})
    assert slack.is_valid_request(ours["data"], ours["headers"])


def test_standard_webhooks(receive):
    from standardwebhooks import Webhook

    now = int(time.time())
    theirs = Webhook(SECRET).sign("msg_1", datetime.fromtimestamp(now, UTC), TEXT)
    headers = {"webhook-id": "msg_1", "webhook-timestamp": str(now), "webhook-signature": theirs}
    ours = testing.standard_request(DATA, secret=SECRET)

    receive(inbound.Standard, headers, prefix="partner")
    assert Webhook(SECRET).verify(ours["data"], ours["headers"]) == DATA


def test_shopify(receive):
    """Shopify's library cannot sign. So the view gets the very request that the library has accepted."""
    from shopify_app import ShopifyApp

    headers = testing.shopify_request(BODY, secret=SECRET, topic="orders/create")["headers"]
    request = {"method": "POST", "url": "https://example.com/hook/", "headers": headers, "body": TEXT}

    assert ShopifyApp("client", SECRET).verify_webhook_req(request).ok
    receive(inbound.Shopify, headers)


def test_github(receive):
    """Nor can gidgethub sign, but GitHub documents one signature."""
    from gidgethub.sansio import Event as GitHubEvent

    headers = testing.github_request(BODY, secret=SECRET, event="push", id="1")["headers"]
    lowered = {"content-type": "application/json", **{name.lower(): text for name, text in headers.items()}}
    example = testing.github_request(b"Hello, World!", secret="It's a Secret to Everybody", event="ping")

    event = GitHubEvent.from_http(lowered, BODY, secret=SECRET)
    assert (event.event, event.delivery_id, event.data) == ("push", "1", DATA)
    receive(inbound.GitHub, headers)
    assert example["headers"]["X-Hub-Signature-256"] == (
        "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17"
    )
