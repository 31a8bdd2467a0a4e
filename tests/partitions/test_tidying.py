from datetime import timedelta

import pytest
from django.utils import timezone

from django_domain_events import Partition, operations, publish, publish_group
from django_domain_events.models import Delivery, Event
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.testing import drain, override_subscribers
from tests.management.domain_events import run, run_json
from tests.support import internals


def rows():
    return PartitionWakeup.objects.count(), PartitionTurn.objects.count()


def leave_states_unchanged(**period):
    PartitionState.objects.update(changed_at=timezone.now() - timedelta(**period))


def test_wakeups_that_nobody_takes_become_one_turn_for_each_partition(recorded):
    calls = recorded()
    for tenant in ("acme", "globex") * 3:
        publish("job", tenant=tenant)
    publish("job", tenant="later", after="1 day")
    operations.purge()
    assert rows() == (7, 0)

    internals.pass_time(100)
    run("purge --noinput")
    assert rows() == (1, 2)

    drain(advance="2 days")
    assert len(calls) == 7


def test_a_removed_subscriber_leaves_no_rows_once_its_deliveries_are_discarded(recorded):
    recorded()
    publish("job", tenant="acme")
    internals.pass_time(100)
    operations.purge()
    publish("job", tenant="globex")
    internals.pass_time(100)

    with override_subscribers():
        assert run_json("discard --subscriber job --noinput")["changed"] == 2
        operations.purge()

    assert rows() == (0, 0)


def test_a_partition_that_has_lost_its_turn_gets_one_unless_it_is_paused(recorded):
    calls = recorded()
    operations.pause("job", tenant="paused")
    for tenant in ("acme", "paused"):
        publish("job", tenant=tenant)
    PartitionWakeup.objects.all().delete()
    internals.pass_time(100)
    assert internals.due("job") == []

    operations.purge()

    assert rows() == (1, 0)
    internals.run(internals.claim("job"))
    assert [call.tenant for call in calls] == ["acme"]


def test_only_idle_states_are_deleted(recorded):
    recorded(partition=Partition(concurrency=1, rate="5/day"))
    for tenant in ("idle", "open", "held"):
        publish("job", tenant=tenant)
    drain()
    publish("job", tenant="running")
    assert internals.claim("job").calls
    operations.pause("job", tenant="paused")
    operations.set_limits("job", "large", concurrency=9)
    soon = timezone.now() + timedelta(minutes=5)
    internals.partition_state("open").update(breaker_open_until=soon - timedelta(days=9))
    internals.partition_state("held").update(held_until=soon)

    leave_states_unchanged(hours=20)
    operations.purge()
    assert PartitionState.objects.count() == 6

    leave_states_unchanged(hours=26)
    operations.purge()
    assert (PartitionState.objects.count(), internals.partition_state("idle").exists()) == (5, False)


def test_erasing_removes_a_partitions_text_and_keeps_its_pause_and_the_tenant(recorded):
    calls = recorded(partition="email")
    operations.pause("job", partition="ada@example.com")
    event = publish("job", {"email": "ada@example.com"}, tenant="acme")

    operations.erase(event)

    assert list(Delivery.objects.values_list("partition_key", "partition_label")) == [(None, None)]
    assert Event.objects.get().tenant == "acme"
    assert "ada@" not in run("status") + run("list --json")
    assert "paused  (unnamed)" in run("status")
    publish("job", {"email": "ada@example.com"})
    drain()
    assert calls == []
    assert operations.resume("job", partition="ada@example.com") == 1


def test_a_delivery_that_is_erased_while_it_runs_frees_its_partitions_slot(recorded):
    calls = recorded(partition=Partition(by="email", concurrency=1))
    first, _ = (publish("job", {"email": "ada@example.com"}) for _ in range(2))
    claim = internals.claim("job")

    operations.erase(first)
    internals.run(claim)
    drain()

    assert len(calls) == 2
    assert first.deliveries.get().partition_label is None


@pytest.mark.parametrize("after", [None, "1 day"])
def test_deliveries_in_a_partition_can_be_cancelled_and_retried(recorded, after):
    calls = recorded()
    publish_group("job", [{}] * 2, tenant="acme", after=after)
    assert len(run_json("list --subscriber job --status pending")) == 2

    assert operations.cancel(Event.objects.all()) == 2
    drain()
    assert (calls, run_json("status")["subscribers"][0]["scheduled"]) == ([], 0)

    assert operations.retry(Delivery.objects.all()) == 2
    drain()
    assert operations.replay(Event.objects.all(), "job", again=True) == 2
    drain(advance="2 days")
    assert [call.partition for call in calls] == ["acme"] * 4


def test_a_retry_or_a_rename_does_not_get_past_a_partitions_pause(recorded):
    recorded()
    operations.cancel(publish("job", tenant="acme"))
    publish("job", tenant="acme")
    operations.pause("job", tenant="acme")

    with override_subscribers():
        calls = recorded(name="renamed", aliases=["job"])
        operations.retry(Delivery.objects.all())
        drain()
        leave_states_unchanged(days=90)
        operations.purge()
        assert calls == []

        operations.resume("renamed", tenant="acme")
        drain()
        assert len(calls) == 2
