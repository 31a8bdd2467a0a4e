"""Views that verify another system's webhook and publish it as an event. They need no table and no extra."""

from django_domain_events.contrib.webhooks.inbound.senders import GitHub, Shopify, Slack, Standard, Stripe
from django_domain_events.contrib.webhooks.inbound.view import WebhookView

__all__ = ["GitHub", "Shopify", "Slack", "Standard", "Stripe", "WebhookView"]
