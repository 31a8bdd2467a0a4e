"""The endpoints in the admin. While a tenant is current, it reaches only that tenant's."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import django
from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db import connections, transaction
from django.db.models import Q, QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events import DomainEventsError, event_tenant
from django_domain_events.contrib.webhooks.outbound.admin_actions import ACTIONS, SECRET, Action
from django_domain_events.contrib.webhooks.outbound.endpoint import Endpoint
from django_domain_events.contrib.webhooks.outbound.forms import EndpointForm
from django_domain_events.contrib.webhooks.outbound.request_log import KEPT
from django_domain_events.extending import current_tenant

# ModelAdmin takes a type argument only in the stubs.
if TYPE_CHECKING:
    _ModelAdmin = admin.ModelAdmin[Endpoint]
else:
    _ModelAdmin = admin.ModelAdmin

_TEMPLATES = "admin/domain_events_webhooks/endpoint"
_STATES = {
    "working": (_("Enabled"), Q(disabled_at=None, failing_since=None)),
    "failing": (_("Failing"), Q(disabled_at=None, failing_since__isnull=False)),
    "disabled": (_("Disabled"), Q(disabled_at__isnull=False)),
}


class _StateFilter(admin.SimpleListFilter):
    title, parameter_name = _("state"), "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(state, label) for state, (label, _condition) in _STATES.items()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Endpoint]) -> QuerySet[Endpoint]:
        state = self.value()
        return queryset.filter(_STATES[state][1]) if state in _STATES else queryset


class EndpointAdmin(_ModelAdmin):
    form = EndpointForm
    list_display = ["url", "patterns", "tenant", "state", "created_at"]
    list_filter = [_StateFilter]
    search_fields = ["url", "tenant__exact", "id"]
    ordering = ["-created_at"]

    class Media:
        css = {"all": ["domain_events_webhooks/admin.css"]}

    @admin.display(description=_("events"))
    def patterns(self, endpoint: Endpoint) -> str:
        return ", ".join(endpoint.events)

    @admin.display(description=_("state"))
    def state(self, endpoint: Endpoint) -> str:
        state = "disabled" if endpoint.disabled_at else "failing" if endpoint.failing_since else "working"
        return str(_STATES[state][0])

    def get_queryset(self, request: HttpRequest) -> QuerySet[Endpoint]:
        rows, tenant = super().get_queryset(request), current_tenant()
        return rows if tenant is None else rows.filter(tenant=tenant)

    def lookup_allowed(self, lookup: str, value: Any, request: Any = None) -> bool:
        # Django allows a filter on any column, and ?secret__startswith= would spell the secret out.
        return lookup in ("state", "tenant")

    def get_fields(self, request: HttpRequest, obj: Endpoint | None = None) -> Any:
        fields = ["url", "events", *(["tenant"] if current_tenant() is None else [])]
        if obj is None:
            return fields
        failing = ["failing_since"] if obj.failing_since else []
        disabled = ["disabled_at", "disabled_reason"] if obj.disabled_at else []
        return [*fields, "id", "created_at", "state", *failing, *disabled]

    def get_readonly_fields(self, request: HttpRequest, obj: Endpoint | None = None) -> Any:
        # Under another tenant, an endpoint would show the answers to the first one's events.
        editable = ("url", "events") if obj else ("url", "events", "tenant")
        return [field for field in self.get_fields(request, obj) if field not in editable]

    def save_model(self, request: HttpRequest, obj: Endpoint, form: Any, change: bool) -> None:
        # Saving every column could undo a rotation, or what a worker has noted meanwhile.
        obj.save(update_fields=form.changed_data if change else None)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Django would list each logged request."""
        return [str(one) for one in objs], {self.opts.verbose_name_plural: len(objs)}, set(), []

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return _under_current_tenant(super().changelist_view(request, extra_context))

    def render_change_form(
        self, request: HttpRequest, context: dict[str, Any], *arguments: Any, **options: Any
    ) -> HttpResponse:
        if endpoint := context["original"]:
            offered = {
                name: action.label
                for name, action in ACTIONS.items()
                if action.applies_to(endpoint) and self._allows(request, *action.permissions)
            }
            if self._allows(request, SECRET):
                offered = {"secret": gettext("Show the secret"), **offered}
            context["buttons"] = [(label, self._url(name, endpoint)) for name, label in offered.items()]
            context["requests"] = list(endpoint.requests.all()[:KEPT])
        return _under_current_tenant(super().render_change_form(request, context, *arguments, **options))

    def get_urls(self) -> list[URLPattern]:
        own = [self._path("secret", self._secret_view)]
        own += [self._path(name, self._action_view, action=action) for name, action in ACTIONS.items()]
        return [*own, *super().get_urls()]

    def _path(self, name: str, view: Callable[..., HttpResponse], **arguments: Any) -> URLPattern:
        view = self.admin_site.admin_view(view)
        # Under ATOMIC_REQUESTS, a test would hold a transaction open while it waits for a stranger's server.
        for alias in connections:
            view = transaction.non_atomic_requests(alias)(view)
        return path(f"<uuid:id>/{name}/", view, arguments, f"{self.opts.app_label}_endpoint_{name}")

    def _secret_view(self, request: HttpRequest, id: Any) -> HttpResponse:
        endpoint = self._endpoint(request, id, SECRET)
        return self._render(request, "secret.html", endpoint, title=gettext("Signing secret"))

    def _action_view(self, request: HttpRequest, id: Any, action: Action) -> HttpResponse:
        endpoint = self._endpoint(request, id, *action.permissions)
        form = action.form(request.POST if request.method == "POST" else None)
        if not form.is_valid():
            return self._render(
                request, "action.html", endpoint, title=action.label, action=action, form=form
            )
        try:
            message, level = action.run(endpoint, **form.cleaned_data), messages.SUCCESS
        except DomainEventsError as error:
            message, level = str(error), messages.ERROR
        self.log_change(request, endpoint, message)
        self.message_user(request, message, level)
        return redirect(self._url("secret" if SECRET in action.permissions else "change", endpoint))

    def _endpoint(self, request: HttpRequest, id: Any, *permissions: str) -> Endpoint:
        if not (self.has_view_permission(request) and self._allows(request, *permissions)):
            raise PermissionDenied
        if (endpoint := self.get_object(request, str(id))) is None:
            raise Http404
        return endpoint

    def _allows(self, request: HttpRequest, *permissions: str) -> bool:
        return request.user.has_perms([f"{self.opts.app_label}.{name}" for name in permissions])

    def _url(self, name: str, endpoint: Endpoint) -> str:
        view = f"admin:{self.opts.app_label}_endpoint_{name}"
        return reverse(view, args=[endpoint.id], current_app=self.admin_site.name)

    def _render(
        self, request: HttpRequest, template: str, endpoint: Endpoint, **context: Any
    ) -> HttpResponse:
        request.current_app = self.admin_site.name
        shared = {"opts": self.opts, "media": self.media, "original": endpoint, "subtitle": str(endpoint)}
        shared["breadcrumbs_are_a_list"] = django.VERSION >= (6, 1)
        context = {**self.admin_site.each_context(request), **shared, **context}
        return _under_current_tenant(TemplateResponse(request, f"{_TEMPLATES}/{template}", context))


def _under_current_tenant(response: HttpResponse) -> HttpResponse:
    """Django renders a template after its view has returned, and a project's tenant may end with the view."""
    if isinstance(response, TemplateResponse):
        response.render = event_tenant(current_tenant())(response.render)  # type: ignore[method-assign]
    return response
