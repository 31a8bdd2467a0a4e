"""Domain events for Django: stored in your transaction, delivered without a broker."""

from django_domain_events.declarations.api.events import DomainEvent, declare_event
from django_domain_events.declarations.api.field_types import register_type
from django_domain_events.declarations.api.schedules import schedule
from django_domain_events.declarations.api.subscribers import subscribe
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker
from django_domain_events.declarations.subscribers.envelope import Envelope
from django_domain_events.declarations.subscribers.partitions import Partition
from django_domain_events.declarations.subscribers.retry import BackOff, RetryLater, RetryPolicy
from django_domain_events.declarations.subscribers.steps import Continue
from django_domain_events.exceptions import (
    Discard,
    DomainEventsError,
    EventChainTooDeep,
    GiveUp,
    HandlerTimeout,
    InvalidDuration,
    InvalidEvent,
)
from django_domain_events.handling.context import DeliveryContext
from django_domain_events.publishing.api import apublish, apublish_group, publish, publish_group
from django_domain_events.scope import event_metadata, suppress_events
from django_domain_events.tenancy import event_tenant

__all__ = [
    "BackOff",
    "CircuitBreaker",
    "Continue",
    "DeliveryContext",
    "Discard",
    "DomainEvent",
    "DomainEventsError",
    "Envelope",
    "EventChainTooDeep",
    "GiveUp",
    "HandlerTimeout",
    "InvalidDuration",
    "InvalidEvent",
    "Partition",
    "RetryLater",
    "RetryPolicy",
    "apublish",
    "apublish_group",
    "declare_event",
    "event_metadata",
    "event_tenant",
    "publish",
    "publish_group",
    "register_type",
    "schedule",
    "subscribe",
    "suppress_events",
]
