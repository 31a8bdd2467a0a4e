"""`when` and key functions that require a second argument get an Envelope."""

from dataclasses import FrozenInstanceError, replace
from functools import partial

import pytest
from django.utils import timezone

from django_domain_events import (
    Envelope,
    Partition,
    declare_event,
    operations,
    publish,
    publish_group,
    subscribe,
)
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import assert_ignores, consume_event, drain, override_subscribers
from tests.publishing.tenancies import active

pytestmark = pytest.mark.django_db

METADATA = {"user": {"roles": ["clerk"], "name": "Zoë"}, "share": 0.5}
OPTIONS = {"subject": "order:7", "metadata": METADATA}


class Seen(list):
    """Its `function` keeps the envelopes, and raises while `is_broken`."""

    is_broken = False

    def __init__(self):
        def function(data, envelope):
            self.append(envelope)
            if self.is_broken:
                raise LookupError
            return "key"

        self.function = function


def envelope_of(event):
    return Envelope(
        name="job", event_uuid=event.uuid, tenant="acme", correlation_id=event.correlation_id, **OPTIONS
    )


@pytest.mark.parametrize("option", ["when", "ordered_by", "dedupe_by", "partition"])
def test_it_is_the_same_at_publish_in_a_retry_and_in_a_replay(listen, option):
    seen = Seen()
    received = listen(**{option: seen.function})

    seen.is_broken = True
    event = publish("job", tenant="acme", correlation_id="request 1", **OPTIONS)
    seen.is_broken = False
    operations.retry(Delivery.objects.all())
    drain()
    operations.replay([event], to="listener", again=True)
    drain()

    assert seen == [envelope_of(event)] * 3
    assert (len(received), seen[0].target) == (2, "")


def test_it_is_the_same_when_a_key_changes_and_has_todays_name(listen):
    with override_subscribers():
        listen("job.old", ordered_by=lambda data: 1, partition=False)
        event = publish("job.old", tenant="acme", **OPTIONS)
    declare_event("job", aliases=["job.old"])
    seen = Seen()
    listen(ordered_by=seen.function, partition=False)

    drain()
    operations.replay([event], to="listener", again=True)

    assert seen == [envelope_of(event)] * 2


def test_each_event_of_a_group_has_its_own(listen):
    seen = Seen()
    listen(when=seen.function)

    events = publish_group("job", [1, 2], tenant="acme", **OPTIONS)

    assert seen == [envelope_of(event) for event in events]


def test_the_test_helpers_give_one(listen):
    listen(when=lambda data, envelope: (envelope.subject, envelope.metadata) == ("order:7", METADATA))

    assert consume_event("listener", "job", **OPTIONS) == "succeeded"
    assert_ignores("listener", "job")


def test_a_partition_can_go_by_it(listen):
    received = listen(partition=Partition(by=lambda data, envelope: envelope.metadata["user"]["name"]))

    publish("job", **OPTIONS)
    drain()

    assert [context.partition for context in received.contexts] == ["Zoë"]


def test_a_function_that_does_not_require_one_gets_none(listen):
    def record(*arguments, **keywords):
        calls.append((*arguments, *keywords.values()))

    calls = []
    listen(name="default", when=lambda data, field="id": record(data, field))
    listen(name="any", when=record)
    listen(name="bound", when=partial(lambda data, field: record(data, field), field="id"))
    listen(name="built_in", ordered_by=str, when=lambda data, envelope: envelope.name == "job")

    event = publish("job", 1)

    assert calls == [(1, "id"), (1,), (1, "id")]
    assert list(event.deliveries.values_list("subscriber", "status")) == [("built_in", "pending")]


def test_a_function_cannot_change_what_is_stored_or_what_the_next_one_gets(listen):
    def meddle(data, envelope):
        envelope.metadata["user"]["roles"].append("admin")
        envelope.metadata["more"] = 1
        return True

    seen = Seen()
    listen(when=meddle, ordered_by=seen.function)

    event = publish("job", **OPTIONS)

    assert seen == [replace(envelope_of(event), tenant=None)]
    assert event.metadata == Event.objects.get().metadata == METADATA
    with pytest.raises(FrozenInstanceError):
        seen[0].tenant = "globex"


def test_functions_that_run_again_have_their_events_tenant_active(activate):
    def key(data):
        runs.append((data, active.get(), list(Event.objects.about("order:7").values_list("data", flat=True))))

    runs = []
    with override_subscribers():
        subscribe("job", name="keyed", ordered_by=str, partition=False)(lambda data: None)
        events = [publish("job", n, subject="order:7", tenant=name) for n, name in enumerate(["acme", None])]
    subscribe("job", name="keyed", ordered_by=key, partition=False)(lambda data: None)

    with activate("caller"):
        drain()
        assert sorted(runs) == [(0, "acme", [0]), (1, None, [1])]
        runs.clear()
        operations.replay(events, to="keyed", again=True)
        assert sorted(runs) == [(0, "acme", [0]), (1, None, [1])]
        assert active.get() == "caller"


def test_a_replay_computes_a_key_in_the_context_that_travelled_with_the_event(listen, settings):
    settings.DOMAIN_EVENTS = {"PROPAGATORS": ["django_domain_events.propagators.TimeZone"]}
    with timezone.override("Asia/Tokyo"):
        event = publish("job")
    received = listen(partition=lambda data: timezone.get_current_timezone_name())

    operations.replay([event], to="listener")
    drain()

    assert [context.partition for context in received.contexts] == ["Asia/Tokyo"]
