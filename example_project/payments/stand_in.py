"""A local stand-in for the payment provider. It takes no money, and tells the shop that it has."""

from urllib.request import ProxyHandler, Request, build_opener

from django.conf import settings
from django.contrib import messages
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse
from django.views.decorators.http import require_POST

from django_domain_events.contrib.webhooks.testing import stripe_request
from example_project.orders.models import Order


class CardDeclined(Exception):
    """Trying again will not help."""


def charge(order, *, idempotency_key):
    """Start a payment. Once the customer has confirmed it on the payment page, a webhook says so."""
    if order.email.casefold().startswith("declined@"):
        raise CardDeclined("The card was declined.")


def refund(payment_id, *, idempotency_key):
    """A real provider gives the money back here, once for each key."""


@require_POST
def payment_page(request, token):
    """A real shop sends its customer to the provider's page instead."""
    order = get_object_or_404(Order, token=token)
    send_webhook(order, shop_port=request.get_port())
    messages.success(request, "Thank you. The provider has told the shop by webhook. Reload to follow it.")
    return redirect(order)


def send_webhook(order, *, shop_port):
    signed = stripe_request(payment_event(order), secret=settings.STRIPE_WEBHOOK_SECRET)
    request = Request(
        f"http://127.0.0.1:{shop_port}{reverse('stripe-webhook')}",
        data=signed["data"],
        headers={"Content-Type": signed["content_type"], **signed["headers"]},
    )
    # No proxy: one from the environment could not reach the shop on loopback.
    build_opener(ProxyHandler({})).open(request, timeout=30).close()


def payment_event(order):
    number = f"{order.pk}_{order.placed_at:%Y%m%d%H%M%S}"
    payment = {
        "id": f"pi_{number}",
        "amount_received": int(order.total * 100),
        "currency": "eur",
        "metadata": {"order_id": str(order.pk)},
    }
    return {"id": f"evt_{number}", "type": "payment_intent.succeeded", "data": {"object": payment}}
