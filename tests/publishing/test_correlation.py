"""`correlation_id=` continues a chain that began in another system."""

from uuid import NAMESPACE_URL, UUID, uuid4, uuid5

import pytest
from asgiref.sync import async_to_sync
from django.db import connection

from django_domain_events import (
    InvalidEvent,
    apublish,
    apublish_group,
    operations,
    publish,
    publish_group,
    subscribe,
)
from django_domain_events.models import Event
from django_domain_events.testing import drain

pytestmark = pytest.mark.django_db

CHAIN = UUID("5d1f0c6e-3b8a-4f27-9c41-7e2a9b6d8f03")


def stored_chains():
    return list(Event.objects.order_by("id").values_list("correlation_id", flat=True))


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (CHAIN, CHAIN),
        (str(CHAIN).upper(), CHAIN),
        (CHAIN.hex, CHAIN),
        ("req_81/é", uuid5(NAMESPACE_URL, "req_81/é")),
        (81, uuid5(NAMESPACE_URL, "81")),
        (f"-{CHAIN.hex}", uuid5(NAMESPACE_URL, f"-{CHAIN.hex}")),
    ],
)
def test_every_form_of_publish_takes_a_uuid_or_maps_text_to_one(given, stored):
    events = [
        publish("job", correlation_id=given),
        *publish_group("job", [1, 2], correlation_id=given),
        async_to_sync(apublish)("job", correlation_id=given),
        *async_to_sync(apublish_group)("job", [1, 2], correlation_id=given),
    ]

    assert [event.correlation_id for event in events] == stored_chains() == [stored] * 6
    assert not Event.objects.exclude(causation_id=None).exists()


def test_without_one_each_event_of_a_group_starts_its_own_chain():
    events = publish_group("job", [1, 2, 3], correlation_id=None)

    assert stored_chains() == [event.uuid for event in events]


@pytest.mark.parametrize("version", ["7f", "80", "ff"])
@pytest.mark.parametrize("variant", ["00", "01", "80", "81"])
def test_a_trace_id_is_stored_whatever_its_bits(version, variant):
    trace_id = f"4bf92f3577b3{version}a6{variant}ce929d0e0e4736"

    events = [publish("job", correlation_id=trace_id) for _ in range(2)]

    assert stored_chains() == [events[0].correlation_id] * 2
    if connection.vendor != "mysql" or version == "7f" or variant in ("00", "81"):
        assert events[0].correlation_id.hex == trace_id


@pytest.mark.parametrize("given", ["", True, 1.5, b"id", "\ud800"], ids=ascii)
def test_a_bad_one_is_refused_before_any_sql(given, django_assert_num_queries):
    with django_assert_num_queries(0), pytest.raises(InvalidEvent, match=r"^correlation_id must"):
        publish("job", correlation_id=given)


def test_handlers_continue_the_chain_unless_they_name_another():
    other = uuid4()

    @subscribe("job")
    def follow_up(data):
        publish("same.chain")
        publish_group("other.chain", [1, 2], correlation_id=other)

    first = publish("job", correlation_id=CHAIN)
    drain()

    assert stored_chains() == [CHAIN, CHAIN, other, other]
    assert Event.objects.filter(causation_id=first.uuid).count() == 3


def test_erasing_reaches_what_an_event_caused_and_not_the_rest_of_its_chain():
    subscribe("job", name="follow_up")(lambda data: publish("effect", data))
    erased, _ = (publish("job", n, metadata={"user": "ada"}, correlation_id=CHAIN) for n in (1, 2))
    drain()

    operations.erase([erased])

    effects = Event.objects.filter(name="effect")
    assert {event.data: event.metadata for event in effects} == {1: {}, 2: {"user": "ada"}}
