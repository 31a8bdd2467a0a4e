from django.contrib import admin
from django.db import connection
from django.http import HttpResponse, JsonResponse
from django.template import RequestContext, Template
from django.urls import path

from django_domain_events import publish


def place_order(request, number):
    data = {"for": connection.schema_name}
    event = publish("order", data, subject="shop.order:7", idempotency_key=number)
    return JsonResponse({"created": event.created, "tenant": event.tenant, **event.data})


def timeline(request):
    template = Template('{% load domain_events %}{% event_timeline "shop.order:7" %}')
    return HttpResponse(template.render(RequestContext(request)))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("order/<int:number>/", place_order),
    path("timeline/", timeline),
]
