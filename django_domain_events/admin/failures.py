"""Failed and retrying deliveries, grouped by cause."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from django.db import models
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.base import DISCARD, RETRY
from django_domain_events.admin.buttons import ALL_MATCHING, Button, permitted
from django_domain_events.admin.figures import Figure
from django_domain_events.admin.filters.tenants import tenant_description
from django_domain_events.admin.links import cause_filters
from django_domain_events.admin.lists import COUNT_LIMIT
from django_domain_events.admin.pages import Page
from django_domain_events.admin.parameters import check_parameter
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import DeliveryQuerySet
from django_domain_events.operations.failures import MOST_GROUPS, FailureGroup, failure_groups
from django_domain_events.operations.obstacles import held_partitions, obstacles
from django_domain_events.operations.reach import reachable_deliveries, reaches_whole_system
from django_domain_events.queue.counts import Count, count_states, total
from django_domain_events.queue.states import states
from django_domain_events.redaction import PAGE_EVENT_BYTES
from django_domain_events.text import as_label


class Failures(Page):
    slug, title, tab_order = "failures", _("Failures"), 20
    template = "admin/domain_events/failures.html"
    serves_tenants = True

    def context(self, request: HttpRequest) -> dict[str, Any]:
        rows, chosen = reachable_deliveries(), {}
        if (tenant := request.GET.get("tenant")) is not None:
            check_parameter(request, "tenant")
            rows, chosen = rows.filter(event__tenant=tenant or None), {"tenant": tenant}
        groups = failure_groups(rows, max_event_bytes=PAGE_EVENT_BYTES)
        now, is_truncated = database().now(), len(groups) == MOST_GROUPS
        subscribers = {group.subscriber for group in groups}
        names = sorted({name for one in subscribers for name in get_registry().names_of(one)})
        held_back = _count_held_back(rows, names, now, are_all=reaches_whole_system() and not chosen)
        postponed = rows.filter(states(now)["postponed"].indexed).values_list("subscriber", flat=True)
        postponed_names = list(postponed[: COUNT_LIMIT + 1])
        return {
            "now": now,
            "chosen_tenant": None if tenant is None else tenant_description(tenant),
            "cards": [self._card(request, group, held_back, chosen) for group in groups],
            "total": Figure(
                Count(sum(group.count for group in groups), is_truncated),
                self.links.deliveries(status="errors", **chosen),
            ),
            "is_truncated": is_truncated,
            "postponed": Figure(
                Count.up_to(COUNT_LIMIT, len(postponed_names)),
                self.links.deliveries(status="postponed", **chosen),
            ),
            "on_failure": Figure(
                Count.up_to(
                    COUNT_LIMIT, rows.filter(states(now)["on_failure"].indexed)[: COUNT_LIMIT + 1].count()
                ),
                self.links.deliveries(status="on_failure", **chosen),
            ),
            "notices": [*obstacles([*subscribers, *postponed_names]), *held_partitions(subscribers)],
        }

    def _card(
        self,
        request: HttpRequest,
        group: FailureGroup,
        held_back: Mapping[str, Count],
        chosen: dict[str, str],
    ) -> dict[str, Any]:
        links, cause = self.links, cause_filters(group) | chosen
        names = get_registry().names_of(group.subscriber)
        return {
            "group": group,
            "short_class": group.error_class.rpartition(".")[2],
            "url": links.deliveries(**cause),
            "held_back": Figure(
                total([held_back[name] for name in names]),
                links.deliveries(subscriber=names[0], status="held_back", **chosen),
            ),
            "sample_tenant": group.sample_tenant and as_label(group.sample_tenant),
            "sample_tenant_url": links.page("failures", tenant=group.sample_tenant or ""),
            "sample_url": links.delivery(group.sample_id),
            "buttons": permitted(
                request,
                Button(gettext("Retry all"), RETRY, links.to("retry", **cause), ALL_MATCHING, "primary"),
                Button(
                    gettext("Discard all"), DISCARD, links.to("discard", **cause), ALL_MATCHING, "careful"
                ),
            ),
        }


def _count_held_back(
    rows: DeliveryQuerySet, names: list[str], now: datetime, *, are_all: bool
) -> dict[str, Count]:
    """For each subscriber's stored name. Only the whole table can be counted from an index alone."""
    if are_all:
        counts = count_states(database(), ["held_back"], names, now)
        return {name: counts["held_back", name] for name in names}
    held_back = rows.filter(states(now)["held_back"].indexed, subscriber__in=names)
    found = dict(held_back.values_list("subscriber").annotate(models.Count("pk")))
    return {name: Count(found.get(name, 0)) for name in names}
