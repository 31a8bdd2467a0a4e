"""`stripe_request` signs a request as the provider would."""

from django.conf import settings

from django_domain_events.contrib.webhooks.testing import stripe_request
from django_domain_events.testing import assert_not_published, assert_published, drain
from example_project.payments.events import PaymentReceived
from example_project.payments.stand_in import payment_event
from example_project.payments.subscribers import record_payment


def post(client, event, secret=settings.STRIPE_WEBHOOK_SECRET):
    return client.post("/hooks/stripe/", **stripe_request(event, secret=secret)).status_code


def test_a_webhook_reports_its_payment_once(client, order_mugs):
    event = payment_event(order_mugs())

    assert [post(client, event), post(client, event)] == [200, 200]

    with assert_published(PaymentReceived, payment_id=event["data"]["object"]["id"]):
        assert drain(subscriber=record_payment) == {"succeeded": 1}


def test_a_wrong_signature_stores_nothing(client, order_mugs):
    event = payment_event(order_mugs())

    with assert_not_published("stripe.payment_intent.succeeded"):
        assert post(client, event, secret="whsec_another") == 401


def test_too_small_a_payment_waits_for_a_person(client, order_mugs):
    event = payment_event(order_mugs())
    event["data"]["object"]["amount_received"] -= 1
    post(client, event)

    with assert_not_published(PaymentReceived):
        assert drain(subscriber=record_payment, raise_errors=False) == {"failed": 1}
