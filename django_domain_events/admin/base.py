"""What every page of the app shares: its navigation and its permissions."""

from typing import TYPE_CHECKING, Any, TypeVar

import django
from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern
from django.utils.text import capfirst

from django_domain_events.admin import themes
from django_domain_events.admin.links import Links
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.tenancy import current_tenant, event_tenant

# ModelAdmin takes a type argument only in the stubs.
if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
else:
    ModelAdmin = admin.ModelAdmin

_Response = TypeVar("_Response", bound=HttpResponse)

VIEW_DELIVERIES, VIEW_EVENTS = "view_delivery", "view_event"
RETRY, DISCARD, PAUSE = "retry_delivery", "discard_delivery", "pause_subscriber"
REPLAY, ERASE, PUBLISH = "replay_event", "erase_event", "publish_schedule"
VIEW_SCHEDULES, ADD_SCHEDULE = "view_storedschedule", "add_storedschedule"
CHANGE_SCHEDULE, DELETE_SCHEDULE = "change_storedschedule", "delete_storedschedule"
PAUSE_SCHEDULE = "pause_schedule"


def allowed(request: HttpRequest, permission: str) -> bool:
    return request.user.has_perm(f"domain_events.{permission}")


class ReadOnlyAdmin(ModelAdmin):
    """One tab of the app. Nothing on it can be added, edited or deleted by hand."""

    #: Any one of these opens the page.
    view_permissions: tuple[str, ...] = (VIEW_DELIVERIES,)
    #: Whether the page opens while a tenant is current. It must then show only what `operations.reach` gives.
    serves_tenants = False
    #: Tabs are shown from the lowest to the highest.
    tab_order = 100
    action_form = themes.action_form()

    @property
    def links(self) -> Links:
        return Links(self.admin_site)

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        if not (self.serves_tenants or reaches_whole_system()):
            return False
        return any(allowed(request, permission) for permission in self.view_permissions)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def require_view(self, request: HttpRequest) -> None:
        if not self.has_view_permission(request):
            raise PermissionDenied

    def navigation_context(self, request: HttpRequest) -> dict[str, Any]:
        """The context of what surrounds every page: the tabs, the breadcrumbs and the stylesheets."""
        # A tenant that was chosen on one tab stays chosen on those that can filter by it.
        chosen = {"tenant": request.GET["tenant"]} if self.serves_tenants and "tenant" in request.GET else {}
        tabs = [
            {
                "title": capfirst(tab.opts.verbose_name_plural),
                "url": self.links.page(str(tab.opts.model_name), **(chosen if tab.serves_tenants else {})),
                "is_current": tab is self,
            }
            for tab in sorted(self._all_tabs(), key=lambda tab: tab.tab_order)
            if tab.has_view_permission(request)
        ]
        return {
            "tabs": tabs,
            "tab": next(tab for tab in tabs if tab["is_current"]),
            "whole_system": reaches_whole_system(),
            "breadcrumbs_are_a_list": django.VERSION >= (6, 1),
            "theme_stylesheet": themes.theme_stylesheet(),
        }

    def render(self, request: HttpRequest, template: str, context: dict[str, Any]) -> TemplateResponse:
        request.current_app = self.admin_site.name
        shared = {
            **self.admin_site.each_context(request),
            **self.navigation_context(request),
            "opts": self.opts,
        }
        return keep_current_tenant(TemplateResponse(request, template, shared | context))

    def _all_tabs(self) -> list["ReadOnlyAdmin"]:
        return [other for other in self.admin_site._registry.values() if isinstance(other, ReadOnlyAdmin)]


def keep_current_tenant(response: _Response) -> _Response:
    """Make a response render under the tenant that is current now.

    Django renders a template after its view has returned, and a project's tenant may have ended with the
    view. What the template reads would then come from every tenant.
    """
    if isinstance(response, TemplateResponse):
        response.render = event_tenant(current_tenant())(response.render)  # type: ignore[method-assign]
    return response


def without_request_transaction(address: URLPattern) -> URLPattern:
    """Exempt a view from ATOMIC_REQUESTS.

    Inside one transaction, a bulk change would keep the locks of all its batches until the last batch ends.
    """
    for alias in connections:
        address.callback = transaction.non_atomic_requests(alias)(address.callback)
    return address
