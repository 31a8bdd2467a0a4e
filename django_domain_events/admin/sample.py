"""What the newest events tell about the stored names and tenants, so that no filter needs a DISTINCT."""

from functools import cached_property

from django.db.models import Subquery
from django.http import HttpRequest

from django_domain_events.operations.reach import reachable_events

_EVENTS_SAMPLED = 1000


class Sample:
    """Read in one query, at its first use."""

    @property
    def names(self) -> set[str]:
        return {name for name, _, _ in self._rows}

    @property
    def tenants(self) -> list[str]:
        """The latest to publish comes first."""
        return list(dict.fromkeys(tenant for _, tenant, _ in self._rows if tenant is not None))

    @property
    def has_tenants(self) -> bool:
        """Whether any reachable event has a tenant, however old it is."""
        return any(first is not None for _, _, first in self._rows)

    @cached_property
    def _rows(self) -> list[tuple[str, str | None, str | None]]:
        events = reachable_events()
        # The order makes the database use the index. For EXISTS it may read every event from before tenants.
        first = Subquery(events.filter(tenant__isnull=False).order_by("tenant").values("tenant")[:1])
        return list(events.order_by("-pk").values_list("name", "tenant", first)[:_EVENTS_SAMPLED])


def sample_for(request: HttpRequest) -> Sample:
    """The same for the whole request, and for copies of the request that are made after this call."""
    sample: Sample = vars(request).setdefault("_domain_events_sample", Sample())
    return sample
