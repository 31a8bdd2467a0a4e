"""What a signed request costs, as a multiple of one to a view that only publishes. Also the URLconf."""

import json
from statistics import median
from time import perf_counter
from uuid import uuid4

from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import RequestFactory
from django.urls import path

from bench.adapters.webhooks import INBOUND
from bench.trials import expect
from bench.work import payload
from django_domain_events import publish
from django_domain_events.contrib.webhooks import inbound
from django_domain_events.contrib.webhooks.testing import stripe_request

_SECRET = "whsec_benchmark"
_REQUESTS_PER_TURN = 20
_INVOICE = {"id": "in_1", "lines": [payload(number) for number in range(30)]}


def _only_publish(request):
    publish(INBOUND, json.loads(request.body))
    return HttpResponse()


urlpatterns = [path("plain", _only_publish), path("stripe", inbound.Stripe.as_view(secrets=[_SECRET]))]


def run(spec, adapter):
    application = WSGIHandler()

    def turn():
        return _time(application, "/plain"), _time(application, "/stripe")

    # The two take turns, so that the machine's drift hits both. The first turn only warms up.
    turn()
    turns, deadline = [], perf_counter() + spec.seconds
    while perf_counter() < deadline:
        turns.append(turn())
    expect("Deliveries stored", adapter.stored(), (len(turns) + 1) * 2 * _REQUESTS_PER_TURN)
    return {
        "multiple": median(signed / plain for plain, signed in turns),
        "microseconds": median(signed for _, signed in turns) * 1e6,
        "plain": median(plain for plain, _ in turns) * 1e6,
    }


def _time(application, url):
    """Seconds for one request. Making and signing it is the sender's work, and does not count."""
    requests = [_request(url) for _ in range(_REQUESTS_PER_TURN)]
    started = perf_counter()
    for environ in requests:
        application(environ, lambda status, headers: expect("The answer", status, "200 OK")).close()
    return (perf_counter() - started) / len(requests)


def _request(url):
    body = {"id": f"evt_{uuid4().hex}", "type": "invoice.paid", "data": {"object": _INVOICE}}
    return RequestFactory().post(url, **stripe_request(body, secret=_SECRET)).environ
