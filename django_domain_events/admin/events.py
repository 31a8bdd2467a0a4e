"""The list of events, each one's page, and their actions."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.html import format_html, format_html_join
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.flow import Flow, action_urls
from django_domain_events.admin.actions.on_events import Erase, Replay
from django_domain_events.admin.base import ERASE, REPLAY, VIEW_DELIVERIES, VIEW_EVENTS, allowed
from django_domain_events.admin.buttons import ALL_MATCHING, Button, one_row, permitted
from django_domain_events.admin.causes import cause_tree
from django_domain_events.admin.filters import EVENT_FILTERS
from django_domain_events.admin.groups import final_counts, membership
from django_domain_events.admin.links import tenant_filter
from django_domain_events.admin.lists import TableAdmin
from django_domain_events.admin.payloads import payload
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Event
from django_domain_events.models.delivery import Status
from django_domain_events.operations.event_outcomes import read_outcomes
from django_domain_events.operations.reach import reachable_events
from django_domain_events.templatetags.domain_events_admin import (
    SHOWN_STATUS_FIELDS,
    relative,
    shown_status,
    wrappable,
)
from django_domain_events.templatetags.domain_events_redaction import load_replaced_errors


class EventAdmin(TableAdmin):
    view_permissions = (VIEW_EVENTS,)
    tab_order = 40
    list_display = ("name_and_id", "about", "outcomes", "published")
    list_display_links = None
    list_filter = EVENT_FILTERS
    actions = ("replay", "erase")
    detail_template = "admin/domain_events/event.html"
    id_in_deliveries = "event_id"

    def get_urls(self) -> list[URLPattern]:
        return [*action_urls(self, Replay, Erase), *super().get_urls()]

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        hidden = () if allowed(request, VIEW_DELIVERIES) else ("outcomes",)
        return [column for column in self.list_display if column not in hidden]

    def reachable(self) -> QuerySet[Event]:
        return reachable_events()

    def rows(self, page: QuerySet[Event]) -> QuerySet[Event]:
        return page.defer("data", "metadata")

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        outcomes = read_outcomes(database(), changelist.result_list, SHOWN_STATUS_FIELDS)
        for event in changelist.result_list:
            event.outcomes = outcomes[event.id]
        return changelist

    def detail_context(self, request: HttpRequest, row: Event) -> dict[str, Any]:
        deliveries, target_counts = read_outcomes(database(), [row])[row.id]
        load_replaced_errors(deliveries)
        return {
            "title": row.name,
            "event": row,
            "payload": payload(row),
            "deliveries": deliveries,
            "target_counts": target_counts,
            "shows_deliveries": allowed(request, VIEW_DELIVERIES),
            "membership": membership(row, self.links),
            "final_counts": final_counts(row, self.links),
            "tree": cause_tree(row),
            "buttons": permitted(request, *self._buttons(row)),
            "subject_url": self.links.events(q=row.subject, **tenant_filter(row.tenant)),
            "tenant_url": self.links.events(**tenant_filter(row.tenant)),
            "correlation_url": self.links.events(q=row.correlation_id),
        }

    @admin.display(description=_("event"))
    def name_and_id(self, event: Event) -> str:
        cell = '<a class="de-name" href="{}">{}</a><code class="de-sub">{}</code>{}'
        tenant = self.tenant_line(event.tenant)
        return format_html(cell, self.links.event(event.pk), wrappable(event.name), event.uuid, tenant)

    @admin.display(description=_("subject"))
    def about(self, event: Event) -> str | None:
        if event.erased_at:
            return gettext("Erased")
        if not event.subject:
            return None
        url = self.links.events(q=event.subject, **tenant_filter(event.tenant))
        return format_html('<a href="{}">{}</a>', url, event.subject)

    @admin.display(description=_("deliveries"))
    def outcomes(self, event: Any) -> str | None:
        counts = Counter(map(shown_status, event.outcomes.deliveries))
        for one in event.outcomes.counts:
            counts[one.status, str(Status(one.status).label)] += one.targets
        badges = [(tone, count, label) for (tone, label), count in sorted(counts.items())]
        return format_html_join(" ", '<span class="de-badge de-{}">{} {}</span>', badges) or None

    @admin.display(description=_("published"))
    def published(self, event: Event) -> str:
        return relative(event.published_at)

    def has_replay_permission(self, request: HttpRequest) -> bool:
        return allowed(request, REPLAY)

    def has_erase_permission(self, request: HttpRequest) -> bool:
        return allowed(request, ERASE)

    @admin.action(description=_("Replay selected events"), permissions=["replay"])
    def replay(self, request: HttpRequest, queryset: object) -> HttpResponse:
        return Flow(self, Replay, request).from_list()

    @admin.action(description=_("Erase selected events"), permissions=["erase"])
    def erase(self, request: HttpRequest, queryset: object) -> HttpResponse:
        return Flow(self, Erase, request).from_list()

    def _buttons(self, event: Event) -> Iterator[Button]:
        if event.erased_at:
            return
        to, row = self.links.to, one_row(event.pk)
        if get_registry().routes(event.name):
            yield Button(gettext("Replay…"), REPLAY, to("replay"), row)
        yield Button(gettext("Erase…"), ERASE, to("erase"), row, "careful")
        if event.subject:
            # Another tenant's events with this subject are about something else.
            about = to("erase", subjects=json.dumps([event.subject]), tenant=event.tenant or "")
            yield Button(gettext("Erase all about this subject…"), ERASE, about, ALL_MATCHING, "careful")
