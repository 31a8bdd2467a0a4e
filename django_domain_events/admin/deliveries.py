"""The list of deliveries, and its actions."""

from typing import Any

from django.contrib import admin
from django.db.models import BooleanField, ExpressionWrapper, F, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.flow import Flow, action_urls
from django_domain_events.admin.actions.on_deliveries import Discard, Reopen, Retry
from django_domain_events.admin.base import DISCARD, RETRY, allowed
from django_domain_events.admin.delivery_page import delivery_page
from django_domain_events.admin.filters import DELIVERY_FILTERS
from django_domain_events.admin.held_back import holds_back_others
from django_domain_events.admin.links import target_filters
from django_domain_events.admin.lists import TableAdmin
from django_domain_events.models.delivery import DONE, Delivery
from django_domain_events.operations.ids import read_id
from django_domain_events.operations.reach import reachable_deliveries
from django_domain_events.templatetags.domain_events_admin import (
    badge,
    next_or_last,
    progress,
    user_text,
    wrappable,
)
from django_domain_events.templatetags.domain_events_redaction import error_text, load_events_for_errors
from django_domain_events.text import as_short_label


class DeliveryAdmin(TableAdmin):
    tab_order = 30
    list_display = ("state", "subscriber_and_error", "event_and_subject", "attempts", "when")
    list_display_links = None
    list_filter = DELIVERY_FILTERS
    actions = ("retry", "discard", "reopen")
    detail_template = "admin/domain_events/delivery.html"
    id_in_deliveries = "id"

    def get_urls(self) -> list[URLPattern]:
        return [*action_urls(self, Retry, Discard, Reopen), *super().get_urls()]

    def get_object(self, request: HttpRequest, object_id: str, from_field: Any = None) -> Delivery | None:
        # If the event were loaded lazily, a router could read it from another database. So join it here.
        return self.get_queryset(request).select_related("event").filter(pk=read_id(object_id)).first()

    def reachable(self) -> QuerySet[Delivery]:
        return reachable_deliveries()

    def rows(self, page: QuerySet[Delivery]) -> QuerySet[Delivery]:
        return page.defer("checkpoint").annotate(
            event_name=F("event__name"),
            event_subject=F("event__subject"),
            event_tenant=F("event__tenant"),
            holds_back=ExpressionWrapper(holds_back_others(), BooleanField()),
        )

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        # A column is not given the request, which decides how much of an error is shown.
        changelist = super().get_changelist_instance(request)
        load_events_for_errors(request, changelist.result_list)
        for delivery in changelist.result_list:
            delivery.shown_error = error_text(request, delivery, limit=160)
        return changelist

    def detail_context(self, request: HttpRequest, row: Delivery) -> dict[str, Any]:
        return delivery_page(request, self.links, row)

    @admin.display(description=_("status"))
    def state(self, delivery: Delivery) -> str:
        return badge(delivery)

    @admin.display(description=_("subscriber"))
    def subscriber_and_error(self, delivery: Any) -> str:
        name = wrappable(delivery.subscriber)
        cell = format_html('<a class="de-name" href="{}">{}</a>', self.links.delivery(delivery.pk), name)
        if delivery.holds_back and delivery.status not in DONE:
            url = self.links.deliveries(behind=delivery.pk)
            cell += format_html(
                ' <a class="de-badge de-retrying" href="{}">{}</a>', url, _("Holds back others")
            )
        if delivery.target:
            url = self.links.deliveries(**target_filters(delivery.target, delivery.event_tenant))
            line = '<a class="de-sub de-tenant" href="{}">{} {}</a>'
            cell += format_html(line, url, _("Target:"), user_text(as_short_label(delivery.target)))
        if shown := progress(delivery):
            cell += format_html('<span class="de-sub">{}</span>', shown)
        if delivery.shown_error:
            cell += format_html(
                '<span class="de-error de-{}">{}</span>', delivery.status, delivery.shown_error
            )
        return cell

    @admin.display(description=_("event"))
    def event_and_subject(self, delivery: Any) -> str:
        name, subject = wrappable(delivery.event_name), delivery.event_subject or ""
        tenant = self.tenant_line(delivery.event_tenant)
        return format_html('<span>{}</span><span class="de-sub">{}</span>{}', name, subject, tenant)

    @admin.display(description=_("when"))
    def when(self, delivery: Delivery) -> str:
        return next_or_last(delivery)

    def has_retry_permission(self, request: HttpRequest) -> bool:
        return allowed(request, RETRY)

    def has_discard_permission(self, request: HttpRequest) -> bool:
        return allowed(request, DISCARD)

    @admin.action(description=_("Retry selected deliveries"), permissions=["retry"])
    def retry(self, request: HttpRequest, queryset: object) -> HttpResponse:
        return Flow(self, Retry, request).from_list()

    @admin.action(description=_("Discard selected deliveries"), permissions=["discard"])
    def discard(self, request: HttpRequest, queryset: object) -> HttpResponse:
        return Flow(self, Discard, request).from_list()

    @admin.action(description=_("Reopen selected discarded deliveries"), permissions=["retry"])
    def reopen(self, request: HttpRequest, queryset: object) -> HttpResponse:
        return Flow(self, Reopen, request).from_list()
