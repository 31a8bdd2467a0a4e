"""The rows that the admin, timelines and commands may reach: the current tenant's, or all if none is current.

They start every query for events or deliveries here, and never at the back end's own querysets.
"""

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.models.delivery import DeliveryQuerySet
from django_domain_events.models.event import EventQuerySet
from django_domain_events.tenancy import current_tenant


def reaches_whole_system() -> bool:
    """False while a tenant is current. Figures, managers, pauses, limits and schedules are then left out."""
    return current_tenant() is None


def reachable_events(db: Backend | None = None) -> EventQuerySet:
    events, tenant = (db or database()).events, current_tenant()
    return events if tenant is None else events.filter(tenant=tenant)


def reachable_deliveries(db: Backend | None = None) -> DeliveryQuerySet:
    deliveries, tenant = (db or database()).deliveries, current_tenant()
    return deliveries if tenant is None else deliveries.filter(event__tenant=tenant)
