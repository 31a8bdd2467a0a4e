"""The views behind Django's real WSGI and ASGI handlers, with real commits."""

from functools import partial
from io import BytesIO

import pytest
from django.db import connection
from django.db.models import Q
from django.test.utils import CaptureQueriesContext

from django_domain_events import publish, subscribe
from django_domain_events.contrib.webhooks import inbound
from django_domain_events.models import Delivery, Event
from tests.support.database import query
from tests.support.inbound import INVOICE, OTHER_SECRET, SECRET, asgi, route, stripe, with_headers, wsgi
from tests.support.refusing import refusing
from tests.support.threads import together

CHUNKED = {"Content-Length": None, "Transfer-Encoding": "chunked"}
ENDED_BY_SERVER = {"wsgi.input_terminated": True}


@pytest.fixture(autouse=True)
def hook(project, settings):
    route(settings, inbound.Stripe.as_view(secrets=[SECRET], max_bytes=200))
    subscribe("stripe.*", name="book")(lambda data: None)


@pytest.fixture(params=[False, True], ids=["autocommit", "atomic requests"])
def atomic_requests(request, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", request.param)


def count(queries):
    # Whether a publish notifies the managers depends on how recently another did.
    return sum("notify" not in one["sql"].lower() for one in queries)


def committed():
    [counts] = together(lambda: (Event.objects.count(), Delivery.objects.count()))
    return counts


@pytest.mark.parametrize("send", [wsgi, asgi], ids=["wsgi", "asgi"])
def test_200_means_committed_and_needs_no_csrf_token_or_login(send, atomic_requests, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.contrib.auth.middleware.LoginRequiredMiddleware"]

    assert send(with_headers(stripe(), {"Stripe-Signature": "t=\xb2,v1=\xff"})).status == 401
    assert committed() == (0, 0)
    assert [send(stripe()).status for _ in range(2)] == [200, 200]
    assert committed() == (1, 1)


def test_repeats_at_the_same_moment_all_get_200_and_make_one_event(atomic_requests):
    for number in range(3):
        answers = together(*[partial(wsgi, stripe({**INVOICE, "id": number}))] * 4)

        assert [answer.status for answer in answers] == [200] * 4
    assert committed() == (3, 3)


def test_a_write_that_the_database_refuses_is_no_200(atomic_requests):
    with refusing(Delivery, Q(subscriber="book")):
        assert [send(stripe()).status for send in (wsgi, asgi)] == [500, 500]
        assert committed() == (0, 0)

    assert wsgi(stripe()).status == 200


@pytest.mark.only_on("postgresql")
def test_a_failed_commit_is_no_200(atomic_requests):
    # A deferred constraint lets every statement pass, and refuses the commit.
    table = Event._meta.db_table
    query(f"ALTER TABLE {table} ADD CONSTRAINT at_commit EXCLUDE (name WITH =) INITIALLY DEFERRED")
    try:
        publish("stripe.invoice.paid")
        assert [send(stripe()).status for send in (wsgi, asgi)] == [500, 500]
    finally:
        query(f"ALTER TABLE {table} DROP CONSTRAINT at_commit")
    assert committed() == (1, 1)


def test_200_means_committed_with_autocommit_off(monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "AUTOCOMMIT", False)
    [answer] = together(partial(wsgi, stripe()))
    monkeypatch.undo()

    assert (answer.status, committed()) == (200, (1, 1))


def test_a_request_takes_the_statements_of_a_publish_and_a_refused_one_none(atomic_requests, client):
    publish("stripe.first", idempotency_key=0)
    with CaptureQueriesContext(connection) as publishing:
        publish("stripe.invoice.paid", INVOICE, idempotency_key=1)
    expected = count(publishing)
    assert expected > 0

    for secret, statements in ((SECRET, expected), (OTHER_SECRET, 0)):
        with CaptureQueriesContext(connection) as receiving:
            client.post("/hook/", **stripe(secret=secret))
        assert count(receiving) == statements


def test_no_more_than_the_limit_is_read(settings):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = None
    request = stripe({**INVOICE, "padding": "x" * 5000})

    for headers, status, most_read in [
        ({}, 413, 0),
        (CHUNKED, 413, 201),
        ({"Content-Length": "150"}, 401, 150),
        *(({"Content-Length": length}, 401, 0) for length in ("-1", "many", "9" * 5000)),
    ]:
        stream = BytesIO(request["data"])
        answer = wsgi(with_headers(request, headers), stream=stream, **ENDED_BY_SERVER)
        assert (answer.status, stream.tell()) == (status, most_read)
    for headers in ({}, CHUNKED, {"Content-Length": "150"}, {"Content-Length": "many"}):
        assert asgi(with_headers(request, headers)).status == 413
    assert committed() == (0, 0)


def test_a_body_may_be_chunked_or_over_djangos_own_limit(settings):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 10
    chunked = with_headers(stripe(), CHUNKED)

    answers = [wsgi(stripe()), asgi(stripe()), asgi(chunked), wsgi(chunked, **ENDED_BY_SERVER), wsgi(chunked)]

    assert [answer.status for answer in answers] == [200, 200, 200, 200, 411]


def test_a_body_may_arrive_in_pieces_or_break_off():
    class Trickle(BytesIO):
        def read(self, size):
            return super().read(1) or self.end()

        def end(self):
            raise ConnectionResetError

    request = stripe()

    assert wsgi(request, stream=Trickle(request["data"][:-1])) == (400, "The body broke off.")
    assert wsgi(request, stream=Trickle(request["data"])).status == 200


def test_middleware_may_have_read_the_body(settings):
    settings.MIDDLEWARE = ["tests.support.inbound.reading_middleware"]

    assert wsgi(stripe()).status == 200
    assert asgi(with_headers(stripe({**INVOICE, "padding": "x" * 200}), CHUNKED)).status == 413
