"""The URLs of the run's web server. Each tenant's outbound webhooks come back in there, as events."""

import base64
import random

from django.conf import settings
from django.http import HttpResponse
from django.urls import path

from django_domain_events.contrib.webhooks import inbound
from django_domain_events.contrib.webhooks.models import Endpoint
from tests.chaos import journal
from tests.chaos.ledger.events import TENANTS

_SECRET = "whsec_" + base64.b64encode(b"the secret of the fault run").decode()
_TENANTS = list(dict.fromkeys(TENANTS))

_store = inbound.Standard.as_view(
    prefix="inbound",
    secrets=[_SECRET],
    tenant=lambda request, data: _TENANTS[request.resolver_match.kwargs["index"]],
)


def add_endpoints():
    for index, tenant in enumerate(_TENANTS):
        url = f"http://{settings.WEB_ADDRESS}/hooks/{index}/"
        Endpoint.objects.create(url=url, events=["chaos.*"], tenant=tenant, secret=_SECRET)


def receive(request, index):
    """Now and then it reports a failure although the event is stored, so that the sender repeats it."""
    response = _store(request, index=index)
    if response.status_code != 200:
        return response
    journal.note("webhooks", request.headers["webhook-id"])
    return HttpResponse(status=502) if random.random() < 0.3 else response


urlpatterns = [path("hooks/<int:index>/", receive)]
