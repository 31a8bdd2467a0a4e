from django.contrib import admin
from django.db import connection
from django.http import HttpResponse, JsonResponse
from django.template import RequestContext, Template
from django.urls import path

from django_domain_events import apublish, publish
from django_domain_events.models import Event


def place_order(request, number):
    data = {"for": connection.schema_name}
    event = publish("order", data, subject="shop.order:7", idempotency_key=number)
    return JsonResponse({"created": event.created, "tenant": event.tenant, **event.data})


async def sign_up(request):
    event = await apublish("signed_up", subject="shop.user:7")
    found = await Event.objects.about("shop.user:7", tenant=request.tenant).acount()
    return JsonResponse({"tenant": event.tenant, "found": found})


def timeline(request):
    template = Template('{% load domain_events %}{% event_timeline "shop.order:7" %}')
    return HttpResponse(template.render(RequestContext(request)))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("order/<int:number>/", place_order),
    path("sign-up/", sign_up),
    path("timeline/", timeline),
]
