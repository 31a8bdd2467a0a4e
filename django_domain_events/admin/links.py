"""The URLs of the app's pages on one admin site."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from django.contrib.admin import AdminSite
from django.urls import reverse

from django_domain_events.models import Delivery
from django_domain_events.operations.failures import Cause
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.queue.partitions.ids import PartitionId


def cause_filters(like: Cause | Delivery) -> dict[str, str]:
    """The filters of the deliveries that fail for one cause."""
    return {
        "subscriber": like.subscriber,
        "error_class": like.error_class,
        "error_place": like.error_location,
    }


def tenant_filter(tenant: str | None) -> dict[str, str]:
    """The filter that keeps a link within a row's tenant, where the list would reach others too."""
    return {"tenant": tenant} if tenant is not None and reaches_whole_system() else {}


@dataclass(frozen=True)
class Links:
    site: AdminSite

    def to(self, name: str, *arguments: object, **query: object) -> str:
        path = reverse(f"admin:domain_events_{name}", args=arguments, current_app=self.site.name)
        return f"{path}?{urlencode(query)}" if query else path

    def page(self, slug: str, **query: object) -> str:
        return self.to(f"{slug}_changelist", **query)

    def deliveries(self, **filters: object) -> str:
        """Takes the parameters of `filters.DELIVERY_FILTERS`, and `q` to search."""
        return self.page("delivery", **filters)

    def events(self, **filters: object) -> str:
        return self.page("event", **filters)

    def delivery(self, id: int) -> str:
        return self.to("delivery_change", id)

    def event(self, id: int) -> str:
        return self.to("event_change", id)


def target_filters(target: str, tenant: str | None) -> dict[str, str]:
    """Another tenant's target with the same text is someone else."""
    return {"target": target, **tenant_filter(tenant)}


def partition_address(partition: PartitionId) -> dict[str, Any]:
    """How a URL or a form names a partition."""
    if not partition.label:
        return {"partition_key": partition.key}
    return {
        "partition": partition.label,
        **({"partition_tenant": partition.tenant} if partition.tenant else {}),
    }
