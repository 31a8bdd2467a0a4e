"""What the code declares: an overview by app, which opens into one app, event or subscriber. No queries."""

from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.base import VIEW_DELIVERIES, VIEW_EVENTS, allowed
from django_domain_events.admin.map_layout import app_summaries, graphs
from django_domain_events.admin.pages import Page
from django_domain_events.contracts import catalog
from django_domain_events.contracts.catalog import Catalog, EventEntry, SubscriberEntry
from django_domain_events.contracts.schemas import format_json
from django_domain_events.declarations.discovery import get_registry

# A project with no more events than this has them all drawn below its overview.
_FEW_EVENTS = 30


class EventMap(Page):
    slug, title, tab_order = "map", _("Event map"), 50
    template = "admin/domain_events/event_map.html"
    view_permissions = (VIEW_DELIVERIES, VIEW_EVENTS)

    def context(self, request: HttpRequest) -> dict[str, Any]:
        whole = catalog.build(get_registry())
        if name := request.GET.get("event"):
            view = self._event(request, whole, name)
        elif name := request.GET.get("subscriber"):
            view = self._subscriber(request, whole, name)
        elif name := request.GET.get("app"):
            view = _app(whole, name, request.GET.get("to"))
        elif query := request.GET.get("q", "").strip():
            view = _search(whole, query)
        else:
            view = _overview(whole)
        return {"catalog": whole, "map_url": self.links.page(self.slug), **view}

    def _event(self, request: HttpRequest, whole: Catalog, name: str) -> dict[str, Any]:
        event = next((one for one in whole.events if name in (one.name, *one.aliases)), None)
        if event is None:
            return _missing(name)
        return {
            "view": "event",
            "app": event.app,
            "event": event,
            "schema": format_json(event.schema) if event.schema else "",
            "stored_url": allowed(request, VIEW_EVENTS) and self.links.events(event=event.name),
            "subscribers": [(one, self._deliveries_url(request, one)) for one in event.subscribers],
        }

    def _subscriber(self, request: HttpRequest, whole: Catalog, name: str) -> dict[str, Any]:
        subscriber = next((one for one in whole.subscribers if name in (one.name, *one.aliases)), None)
        if subscriber is None:
            return _missing(name)
        return {
            "view": "subscriber",
            "app": subscriber.app,
            "subscriber": subscriber,
            "deliveries_url": self._deliveries_url(request, subscriber),
            "events": [event for event in whole.events if subscriber in event.subscribers],
        }

    def _deliveries_url(self, request: HttpRequest, subscriber: SubscriberEntry) -> str:
        return self.links.deliveries(subscriber=subscriber.name) if allowed(request, VIEW_DELIVERIES) else ""


def _overview(whole: Catalog) -> dict[str, Any]:
    return {
        "view": "overview",
        "apps": app_summaries(whole),
        "graphs": graphs(whole.events) if len(whole.events) <= _FEW_EVENTS else [],
        "idle": whole.idle_subscribers(),
    }


def _app(whole: Catalog, name: str, to: str | None) -> dict[str, Any]:
    """With `to`, only what goes from this app to that app's subscribers."""
    summary = next((one for one in app_summaries(whole) if one.name == name), None)
    if summary is None:
        return _missing(name)
    return {"view": "app", "app": name, "to": to, "apps": [summary], "graphs": graphs(summary.events, to)}


def _search(whole: Catalog, query: str) -> dict[str, Any]:
    def matches(*names: str) -> bool:
        text = "\n".join(names).casefold()
        return all(word in text for word in query.casefold().split())

    events = [event for event in whole.events if matches(*_searched_names(event))]
    return {
        "view": "search",
        "query": query,
        "events": events,
        "graphs": graphs(events),
        "subscribers": [one for one in whole.subscribers if matches(one.name, *one.aliases)],
    }


def _searched_names(event: EventEntry) -> list[str]:
    subscribers = [name for one in event.subscribers for name in (one.name, *one.aliases)]
    return [event.app, event.name, *event.aliases, event.event_class or "", *subscribers]


def _missing(name: str) -> dict[str, Any]:
    return {"view": "missing", "name": name}
