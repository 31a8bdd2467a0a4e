"""Shows, on any model's own admin page, the events about that object."""

from typing import TYPE_CHECKING, Any

from django.db.models import Model
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse

from django_domain_events.admin import themes
from django_domain_events.admin.base import VIEW_EVENTS, ModelAdmin, allowed, keep_current_tenant
from django_domain_events.tenancy import Tenant, current_tenant

if TYPE_CHECKING:
    _Base = ModelAdmin
else:
    _Base = object


class EventTimelineMixin(_Base):
    """Adds the events about an object, and what each subscriber did, below its change form.

    List it before `ModelAdmin`. Only users who may view events see the timeline.
    """

    def get_event_subject(self, obj: Any) -> str | Model:
        """What the object's events have as their subject. By default, `app_label.model:pk`."""
        subject: Model = obj
        return subject

    def get_event_tenant(self, obj: Any) -> Tenant:
        """The tenant of the object's events, or None if they have none. By default, the current tenant.

        While a tenant is current, any other answer gives an empty timeline.
        """
        return current_tenant()

    def render_change_form(
        self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any
    ) -> HttpResponse:
        response = super().render_change_form(request, context, *args, **kwargs)
        obj = context.get("original")
        wanted = obj is not None and not context.get("is_popup") and allowed(request, VIEW_EVENTS)
        if wanted and isinstance(response, TemplateResponse):
            # The project may have its own change form. To keep it, our template extends whichever template
            # was chosen.
            form = response.resolve_template(response.template_name)
            response.context_data = {
                **(response.context_data or {}),
                "timeline_subject": self.get_event_subject(obj),
                "timeline_tenant": self.get_event_tenant(obj),
                "timeline_base": form,
                "theme_stylesheet": themes.theme_stylesheet(),
            }
            response.template_name = "admin/domain_events/timeline.html"
            keep_current_tenant(response)
        return response
