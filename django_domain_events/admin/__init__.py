"""The app's pages in Django's admin. They are on the default site; `register` adds them to another."""

from django.contrib import admin

from django_domain_events.admin.deliveries import DeliveryAdmin
from django_domain_events.admin.event_map import EventMap
from django_domain_events.admin.events import EventAdmin
from django_domain_events.admin.failures import Failures
from django_domain_events.admin.overview import Overview
from django_domain_events.admin.pages import Page
from django_domain_events.admin.schedules import Schedules
from django_domain_events.admin.timeline import EventTimelineMixin
from django_domain_events.models import Delivery, Event

__all__ = ["EventTimelineMixin", "register"]

# Each page gets a URL, a tab and an entry in the admin's index.
_PAGES: tuple[type[Page], ...] = (Overview, Failures, Schedules, EventMap)


def register(site: admin.AdminSite) -> None:
    """Add all the pages to an admin site. Does nothing for a site that has them."""
    if not site.is_registered(Delivery):
        site.register(Delivery, DeliveryAdmin)
        site.register(Event, EventAdmin)
        for page in _PAGES:
            site.register(page.placeholder(), page)


register(admin.site)
