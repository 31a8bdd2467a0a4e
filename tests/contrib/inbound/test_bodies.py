"""A sender cannot know our rules for data and names, so its events are made to fit them."""

import json

import pytest

from django_domain_events import declare_event, operations, subscribe
from django_domain_events.contrib.webhooks import inbound, testing
from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.support.backdating import backdate
from tests.support.inbound import INVOICE, SECRET, stripe


def with_value(raw):
    return stripe(b'{"id": "1", "type": "a", "value": %b}' % raw)


@pytest.mark.parametrize(
    ("raw", "stored"),
    [
        (rb'{"k\u0000": ["a\u0000b"]}', {"k\ufffd": ["a\ufffdb"]}),
        (rb'"\uD800 \udc00 \ud83d\ude00"', "\ufffd \ufffd 😀"),
        (b'"\xed\xa0\x80 \xed\x95\x9c"', "\ufffd 한"),
        (rb'"\\u0000"', r"\u0000"),
        (b"[9223372036854775807, 9223372036854775808]", [2**63 - 1, str(2**63)]),
        (b"[-9223372036854775808, -9223372036854775809]", [-(2**63), str(-(2**63) - 1)]),
        (b"9" * 5000, "9" * 5000),
        (b"[1e999, 1e300, 0.5]", ["1e999", 1e300, 0.5]),
        (b"[" * 29 + b"]" * 29, json.loads("[" * 29 + "]" * 29)),
    ],
    ids=range(9),
)
def test_what_a_database_would_refuse_is_replaced(serve, raw, stored):
    assert serve()(with_value(raw)).status_code == 200
    assert Event.objects.get().data["value"] == stored


@pytest.mark.parametrize("depth", [30, 700, 200_000])
def test_a_body_nested_too_deeply_gets_400_and_is_logged(serve, caplog, depth):
    response = serve()(with_value(b"[" * depth + rb'"\u0000"' + b"]" * depth))

    assert (response.status_code, b"nested" in response.content) == (400, True)
    assert "A verified webhook to /hook/ was refused" in caplog.text
    assert not Event.objects.exists()


def test_numbers_that_would_grow_far_beyond_the_limit_get_413(serve):
    assert serve(max_bytes=1000)(with_value(b"[%b1]" % (b"1e308," * 100))).status_code == 413


@pytest.mark.parametrize(
    ("kind", "name"),
    [("a.*", "a._"), ("a\nb\u202e", "a_b_"), ("a  ", "a"), ("a\0", "a\ufffd"), ("Größe.😀", "Größe.😀")],
)
def test_a_type_is_made_a_valid_name(serve, kind, name):
    serve()(stripe({"id": "1", "type": kind}))

    assert Event.objects.get().name == f"stripe.{name}"
    assert Event.objects.get().data["type"] == kind.replace("\0", "\ufffd")


def test_long_types_stay_apart(serve):
    post = serve()

    for ending in "abb":
        post(stripe({"id": "1", "type": "x" * 300 + ending}))

    assert [len(event.name) for event in Event.objects.all()] == [255, 255]


def test_headers_outside_ascii_may_name_and_identify_an_event(serve):
    post = serve(inbound.GitHub)

    for id in ("é" * 2000, "É" * 2000, "\0\udcff"):
        post(testing.github_request({}, secret=SECRET, event="é\x85", id=id))

    assert [event.name for event in Event.objects.all()] == ["github.é_"] * 3


@pytest.mark.parametrize("fields", [{"id": None}, {"id": ""}, {"id": True}, {"id": []}, {"type": " "}])
def test_an_event_needs_a_usable_id_and_type(serve, fields):
    assert serve()(stripe(INVOICE | fields)).status_code == 400


def test_strict_names_and_max_event_bytes_do_not_refuse_a_genuine_body(serve, settings):
    settings.DOMAIN_EVENTS = {"STRICT_NAMES": True, "MAX_EVENT_BYTES": 100}
    settings.MIDDLEWARE = ["django_domain_events.middleware.EventMetadataMiddleware"]
    received = []
    subscribe("stripe.*", name="collect")(lambda data: received.append(data))
    data = {**INVOICE, "padding": ""}
    data["padding"] = "x" * (2 * 1024 * 1024 - len(stripe(data)["data"]))
    post = serve()

    assert post(stripe({**data, "id": "evt_22"})).status_code == 413
    assert post(stripe(data)).status_code == 200
    drain()

    assert received == [data]


def test_a_type_that_nobody_wants_is_not_taken_for_a_misspelling(serve, caplog):
    subscribe("stripe.invoice.unpaid", name="remind")(lambda data: None)

    serve()(stripe())

    assert caplog.messages == []


def test_a_declaration_gives_its_subject_and_schema_but_no_size_limit(serve, settings):
    settings.DOMAIN_EVENTS = {"MAX_EVENT_BYTES": 10}
    declare_event("stripe.invoice.paid", subject="stripe:{id}", schema={"required": ["data"]})
    post = serve()

    assert post(stripe({"id": "evt_0", "type": "invoice.paid"})).status_code == 400
    assert post(stripe()).status_code == 200
    assert Event.objects.get().subject == "stripe:evt_1"


@pytest.mark.parametrize(
    ("setting", "declared", "days"),
    [(0, {}, 4), ("9 days", {}, 9), (None, {"retention": "1 hour"}, 4), (0, {"retention": "6 days"}, 6)],
)
def test_a_repeat_is_noticed_for_four_days_at_least(serve, settings, setting, declared, days):
    settings.DOMAIN_EVENTS = {"RETENTION": setting}
    declare_event("stripe.invoice.paid", **declared)
    post = serve()
    post(stripe())

    backdate(days=days, hours=-1)
    assert operations.purge() == 0
    post(stripe())
    backdate(hours=2)

    assert operations.purge() == 1
    assert not Event.objects.exists()


def test_a_repeat_does_not_bring_back_what_was_erased(serve):
    post = serve()
    post(stripe())
    operations.erase(Event.objects.all())

    assert post(stripe()).status_code == 200
    assert Event.objects.get().data is None
