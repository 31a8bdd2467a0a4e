"""Filters by tenant. An empty value means the events that have none, since no tenant's text is empty."""

from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.filters.base import Choices, Filter
from django_domain_events.admin.sample import sample_for
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.operations.selection import tenant_column
from django_domain_events.text import as_label, as_short_label

_MOST_LISTED = 10


class TenantFilter(Filter):
    """Lists only the tenants that published last. It takes any other, and the search finds those."""

    title, parameter_name = _("tenant"), "tenant"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Choices:
        # Django neither shows nor applies a filter that has no choices.
        sample, given = sample_for(request), self.value()
        values = []
        if reaches_whole_system() and sample.has_tenants:
            values += ["", *sorted(sample.tenants[:_MOST_LISTED])]
        if len(sample.tenants) > _MOST_LISTED:
            self.title = _("tenant (search for others)")
        # Where no event has a tenant, asking for those with none leaves out nothing.
        if given or (given is not None and sample.has_tenants):
            values.append(given)
        return [(value, tenant_label(value)) for value in dict.fromkeys(values)]

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(**{tenant_column(rows): value or None})

    def description(self) -> str:
        return tenant_description(str(self.value()))


def tenant_label(value: str) -> str:
    return as_short_label(value) if value else gettext("No tenant")


def tenant_description(value: str) -> str:
    return gettext("Tenant: %s") % as_label(value) if value else gettext("No tenant")
