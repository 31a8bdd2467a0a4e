"""The endpoints' pages, on the default admin site. For another: `site.register(Endpoint, EndpointAdmin)`."""

from django.contrib import admin

from django_domain_events.contrib.webhooks.models import Endpoint
from django_domain_events.contrib.webhooks.outbound.endpoint_admin import EndpointAdmin

__all__ = ["EndpointAdmin"]

admin.site.register(Endpoint, EndpointAdmin)
