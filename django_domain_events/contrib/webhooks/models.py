"""The models of outbound webhooks."""

from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.outbound.request_log import Request

__all__ = ["Endpoint", "Request"]
