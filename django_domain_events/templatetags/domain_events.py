"""The public tag library: `{% load domain_events %}`.

Django imports this module in every project, so it must not need the admin.
"""

import json
from typing import Any, cast
from urllib.parse import urlencode

from django import template
from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Model
from django.http import HttpRequest
from django.template.loader import render_to_string
from django.urls import NoReverseMatch, get_resolver, get_urlconf, reverse

from django_domain_events.conf import get_settings
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models.delivery import DONE
from django_domain_events.models.inherited_subjects import subject_texts
from django_domain_events.operations.obstacles import obstacles
from django_domain_events.operations.timeline import read_timeline
from django_domain_events.templatetags.domain_events_redaction import load_events_for_errors, may_read
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current

register = template.Library()

_TEMPLATE = "domain_events/timeline.html"


@register.simple_tag(takes_context=True)
def event_timeline(
    context: template.Context, subject: Model | str | None, tenant: "Tenant | Current" = CURRENT
) -> str:
    """The latest events about a model instance or a subject, and what each subscriber did.

    They are those of `tenant`, but never another's than the current one. Draws nothing for a user who may not
    view events, and for no object or an unsaved one. Raises ImproperlyConfigured without a request.
    """
    request = _request_of(context)
    if not may_read(request) or subject in (None, "") or (isinstance(subject, Model) and subject.pk is None):
        return ""
    try:
        subjects, owner = subject_texts(subject), given_or_current(tenant)
    except InvalidEvent as error:
        # The page around the timeline must still open.
        return render_to_string(_TEMPLATE, {"problem": str(error)})
    shows_deliveries = request.user.has_perm("domain_events.view_delivery")
    timeline = read_timeline(subjects, owner, with_deliveries=shows_deliveries)
    if isinstance(subject, Model) and subject._state.adding and not timeline.entries:
        # An unsaved object has a primary key too, where that has a default.
        return ""
    load_events_for_errors(request, timeline.deliveries())
    query = {"subjects": json.dumps(subjects)} if len(subjects) > 1 else {"q": subjects[0]}
    values: dict[str, Any] = {
        "request": request,
        "timeline": timeline,
        "notices": obstacles(row.subscriber for row in timeline.deliveries() if row.status not in DONE),
        "subject": subjects[0],
        "leaves_out_tenants": owner is None and get_settings().tenancy is not None,
        "query": urlencode({**query, "tenant": owner or ""}),
        "shows_deliveries": shows_deliveries,
        "site_name": _site_to_link_to(request),
    }
    return render_to_string(_TEMPLATE, values)


def _request_of(context: template.Context) -> HttpRequest:
    # A page may use the name `request` for something of its own, such as a customer's request.
    for request in (getattr(context, "request", None), context.get("request")):
        if hasattr(request, "META"):
            return cast(HttpRequest, request)
    raise ImproperlyConfigured(
        "{% event_timeline %} needs the request, to check the user's permissions. Render the template with "
        "render(request, ...), or put the request in its context as `request`."
    )


def _site_to_link_to(request: HttpRequest) -> str:
    """The name of an admin site that has the app's pages and admits this user, or "" if there is none."""
    if not apps.is_installed("django.contrib.admin"):
        return ""
    from django.contrib.admin.sites import all_sites

    mounted = get_resolver(get_urlconf()).app_dict.get("admin", [])
    current = getattr(request, "current_app", None)
    # A page of one admin site never leads into another. Elsewhere, prefer the default site.
    names = [current] if current in mounted else sorted(mounted, key=lambda name: name != "admin")
    for name in names:
        if _has_our_pages(name) and any(
            site.has_permission(request) for site in all_sites if site.name == name
        ):
            return name
    return ""


def _has_our_pages(site_name: str) -> bool:
    try:
        reverse(f"{site_name}:domain_events_event_changelist")
    except NoReverseMatch:
        return False
    return True
