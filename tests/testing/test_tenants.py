"""The test helpers with tenants and partitions."""

import time
from datetime import timedelta
from unittest.mock import ANY

import pytest

from django_domain_events import DomainEvent, Partition, event_tenant, publish, publish_group, subscribe
from django_domain_events.models.partitions import PartitionWakeup
from django_domain_events.testing import (
    assert_ignores,
    assert_not_published,
    assert_published,
    assert_subscribes,
    capture_events,
    consume_event,
    drain,
    instance_of,
)
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db


def test_a_tenant_and_a_correlation_id_match_in_any_spelling_that_publish_takes():
    class Sent(DomainEvent, name="sent"):
        n: int

    note = Note.objects.create()
    with capture_events() as events:
        publish(Sent(n=1), tenant=note, correlation_id="request-7")
        publish(Sent(n=2))

    for tenant in (note, note.pk, str(note.pk), instance_of(str)):
        assert events.of(Sent, tenant=tenant) == [Sent(n=1)]
    for correlation_id in ("request-7", events[0].correlation_id, str(events[0].correlation_id)):
        assert events.of(Sent, correlation_id=correlation_id) == [Sent(n=1)]
    assert events.of("*", tenant=None, correlation_id=ANY) == [Sent(n=2)]


def test_a_field_of_the_data_that_is_called_tenant_is_still_matched_as_a_field():
    with assert_published("lease", tenant="Ada"), assert_not_published("lease", tenant="acme"):
        publish("lease", {"tenant": "Ada"}, tenant="acme")


def test_a_failure_shows_the_tenant():
    with pytest.raises(AssertionError) as failure, assert_published("job", tenant="acme"):
        publish("job", 1, tenant="globex\x1b")

    assert str(failure.value).splitlines()[1:] == [
        r"  job 1 for tenant 'globex\x1b'",
        r"    the event's tenant is 'globex\x1b', not 'acme'",
    ]


def test_a_consumed_event_has_its_tenant_and_partition_and_leaves_no_wake_up():
    seen = []

    def note(data, context):
        seen.append((context.tenant, context.partition))

    subscribe("job", name="by_tenant")(note)
    subscribe("job", name="by_carrier", partition="carrier")(note)

    consume_event("by_tenant", "job", tenant=7)
    with event_tenant("acme"):
        assert_subscribes("by_carrier", "job", {"carrier": "dhl"})
        consume_event("by_tenant", "job", tenant=None)

    assert seen == [("7", "7"), ("acme", "dhl"), ("acme", "dhl"), (None, None)]
    assert not PartitionWakeup.objects.exists()


def test_when_gets_the_tenant_that_assert_ignores_is_given():
    subscribe("job", name="picky", when=lambda data, envelope: envelope.tenant == "acme")(lambda data: None)

    assert_ignores("picky", "job", tenant="globex")
    with pytest.raises(AssertionError, match="its `when` is true"):
        assert_ignores("picky", "job", tenant="acme")


@pytest.mark.parametrize("limit", [{"rate": "1/hour"}, {"partition": Partition(rate="1/hour")}])
def test_advance_stops_when_a_tenant_s_delay_ends_and_when_a_rate_allows_more(limit):
    ages = []
    subscribe("job", name="rated", **limit)(lambda data, context: ages.append(context.age))
    for _ in range(3):
        publish("job", tenant="acme", after="5 hours")

    drain(advance="1 day")

    assert [round(age / timedelta(hours=1), 1) for age in ages] == [5, 6, 7]


def test_advance_waits_for_a_rate_when_its_deliveries_came_due_while_a_handler_ran():
    subscribe("slow", name="slow")(lambda data: time.sleep(0.1))
    subscribe("job", name="rated", rate="1/hour")(lambda data: None)
    publish("slow", after=60)
    publish_group("job", [{}] * 3, tenant="acme", after=60.05)

    assert drain(advance="1 day") == {"succeeded": 4}
