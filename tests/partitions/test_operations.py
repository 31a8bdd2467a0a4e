from collections import Counter
from uuid import uuid4

import pytest
from django.contrib.auth.models import Group
from django.db import transaction

from django_domain_events import (
    DomainEventsError,
    Partition,
    event_tenant,
    operations,
    publish,
    publish_group,
)
from django_domain_events.models.partitions import PartitionState
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals


def served(calls):
    drain()
    partitions = Counter(context.partition for context in calls)
    calls.clear()
    return partitions


def test_a_partition_can_be_paused_before_it_has_deliveries_and_only_its_own_resume_ends_that(recorded):
    calls = recorded()
    assert [operations.pause("job", partition="acme"), operations.pause("job", tenant="acme")] == [1, 0]
    for tenant in ("acme", "globex", None):
        publish("job", tenant=tenant)
    assert served(calls) == {"globex": 1, None: 1}

    with event_tenant("acme"):
        assert operations.resume("job") == 0
    assert served(calls) == {}

    assert [operations.resume("job", tenant="acme"), operations.resume("job", tenant="acme")] == [1, 0]
    assert served(calls) == {"acme": 1}
    assert PartitionState.objects.get().label == "acme"


def test_a_value_names_the_partition_that_it_would_as_a_tenant_or_a_key(recorded):
    group = Group.objects.create(name="staff")
    values = [7, uuid4(), group, "x" * 255]
    by_tenant = recorded()
    by_key = recorded(name="keyed", partition=lambda data: [*values, "\0" + "y" * 300, ""][data["n"]])
    for n, value in enumerate(values):
        publish("job", {"n": n}, tenant=value)
    publish_group("job", [{"n": 4}, {"n": 5}], tenant=7)
    for value in values:
        operations.pause("job", partition=value)
    for value in (*values, "\0" + "y" * 300, ""):
        operations.pause("keyed", partition=value)

    assert served(by_tenant) == served(by_key) == {}
    assert operations.resume("keyed", partition=f"auth.group:{group.pk}") == 1
    assert served(by_key) == {f"auth.group:{group.pk}": 1}


def test_the_shared_partition_can_be_paused_where_every_claim_checks_it(recorded):
    calls = recorded(partition=Partition(concurrency=5))
    operations.pause("job", tenant=None)
    publish("job")
    publish("job", tenant="acme")
    assert served(calls) == {"acme": 1}

    operations.resume("job", partition=None)
    assert served(calls) == {None: 1}


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("plain", {"partition": "acme"}, "has partition=False"),
        ("keyed", {"tenant": "acme"}, "Give a partition, not a tenant"),
        ("keyed", {"partition": Group()}, "unsaved"),
        ("job", {"tenant": "acme", "partition": "acme"}, "not both"),
        ("job", {"partition": None}, "share a partition"),
        ("job", {"partition": ""}, "partition must not be empty"),
        ("job", {"partition": False}, "partition must be text"),
    ],
)
def test_what_could_have_no_effect_is_refused(recorded, name, arguments, message):
    recorded()
    recorded(name="plain", partition=False)
    recorded(name="keyed", partition="carrier")

    for operation in (operations.pause, operations.resume):
        with pytest.raises(DomainEventsError, match=message):
            operation(name, **arguments)
    assert not PartitionState.objects.exists()


def test_a_pause_survives_a_rename_and_can_be_ended_after_partitions_are_turned_off(recorded):
    recorded()
    publish("job", tenant="acme")
    operations.pause("job", tenant="acme")

    with override_subscribers():
        calls = recorded(name="renamed", aliases=["job"], partition=False)
        assert served(calls) == {}
        assert operations.resume("renamed", tenant="acme") == 1
        assert served(calls).total() == 1


def test_an_override_replaces_one_limit_of_one_partition_at_once_until_it_is_removed(recorded):
    calls = recorded(partition=Partition(rate="1/hour"))
    for tenant in ("acme", "globex"):
        publish_group("job", [{}] * 9, tenant=tenant, pace=False)
    assert served(calls) == {"acme": 1, "globex": 1}

    assert [operations.set_limits("job", "acme", rate=rate) for rate in ("4/hour", " 4/Hour")] == [1, 0]
    assert operations.set_limits("job", "acme", concurrency=2) == 1
    claim = internals.claim("job", calls=9, concurrent=True)
    assert len(claim.calls) == 2
    internals.run(claim)
    assert served(calls) == {"acme": 3}

    operations.set_limits("job", "acme", rate=None)
    internals.pass_time(3700)
    assert served(calls) == {"acme": 1, "globex": 1}


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "Give a concurrency, a rate or both"),
        ({"concurrency": 0}, "concurrency must be a whole number above zero"),
        ({"concurrency": 2**31}, "concurrency must be at most"),
        ({"concurrency": 2, "rate": "fast"}, "rate must be a count and a period"),
    ],
)
def test_a_bad_limit_is_refused_before_anything_is_written(recorded, limits, message):
    recorded()

    with pytest.raises(DomainEventsError, match=message):
        operations.set_limits("job", "acme", **limits)
    assert not PartitionState.objects.exists()


def test_changes_roll_back_with_the_callers_transaction(recorded):
    calls = recorded()
    with transaction.atomic():
        operations.pause("job", tenant="acme")
        operations.set_limits("job", "acme", rate="1/hour")
        transaction.set_rollback(True)

    publish_group("job", [{}] * 2, tenant="acme")
    assert served(calls) == {"acme": 2}
