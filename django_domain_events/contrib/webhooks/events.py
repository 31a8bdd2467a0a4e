"""The events that outbound webhooks publish. Each belongs to its endpoint's tenant."""

from uuid import UUID

from django_domain_events import DomainEvent

__all__ = ["EndpointDisabled", "EndpointPinged"]


class EndpointDisabled(DomainEvent, name="webhooks.endpoint_disabled"):
    """A webhook endpoint was disabled, and gets nothing until it is enabled again."""

    endpoint_id: UUID
    reason: str


class EndpointPinged(DomainEvent, name="webhooks.endpoint_pinged"):
    """A test request was sent to a webhook endpoint."""

    endpoint_id: UUID
