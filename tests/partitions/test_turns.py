import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import Partition, RetryPolicy, operations, publish, publish_group
from django_domain_events.models import Delivery, Event
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals


def backlog(tenant, count, **data):
    publish_group("job", [{"n": n, **data} for n in range(count)], tenant=tenant, pace=False)


def partitions(calls):
    return [context.partition for context in calls]


def claimed_tenants(claim):
    return [row.tenant for call in claim.calls for row in call]


def test_tenants_take_turns_with_nothing_configured(recorded):
    calls = recorded()
    backlog("noisy", 5)
    backlog("quiet", 2)
    backlog(None, 2)

    drain()

    assert partitions(calls) == ["noisy", "quiet", None] * 2 + ["noisy"] * 3
    assert [context.data["n"] for context in calls if context.tenant == "noisy"] == [0, 1, 2, 3, 4]
    assert not any(model.objects.exists() for model in (PartitionWakeup, PartitionTurn, PartitionState))


def test_without_partitions_the_oldest_goes_first(recorded):
    calls = recorded(partition=False)
    backlog("noisy", 3)
    backlog("quiet", 1)

    drain()

    assert [context.tenant for context in calls] == ["noisy"] * 3 + ["quiet"]
    assert partitions(calls) == [None] * 4


def test_a_partition_that_by_names_spans_tenants(recorded):
    calls = recorded(partition="carrier")
    backlog("acme", 2, carrier="ups")
    backlog("globex", 2, carrier="ups")
    backlog("acme", 1, carrier=7)
    backlog("acme", 1, carrier=None)

    drain()

    assert partitions(calls) == ["ups", "7", None, "ups", "ups", "ups"]


@pytest.mark.parametrize(
    "texts", [("a" * 300 + "1" + "a" * 300, "a" * 601), ("a\0", "a\\x00"), ("\ud800", "\ud801")]
)
def test_texts_that_no_column_can_hold_are_still_different_partitions(recorded, texts):
    calls = recorded(partition=lambda data: texts[data["which"]])
    backlog(None, 2, which=0)
    backlog(None, 2, which=1)

    drain()

    assert [context.data["which"] for context in calls] == [0, 1, 0, 1]
    assert len(set(partitions(calls))) == 2


def test_a_backlog_with_no_tenant_does_not_hold_up_a_tenant(recorded):
    recorded()
    backlog(None, 700)
    backlog("quiet", 1)

    assert claimed_tenants(internals.claim("job", calls=10))[0] == "quiet"


def test_a_new_event_need_not_wait_for_a_pile_of_wakeups(recorded):
    recorded()
    backlog("noisy", 10)
    wakeup = PartitionWakeup.objects.values("subscriber", "partition_key", "ready_at").get()
    PartitionWakeup.objects.bulk_create(PartitionWakeup(**wakeup) for _ in range(4100))
    backlog("quiet", 1)

    assert "quiet" in claimed_tenants(internals.claim("job", calls=20))
    assert PartitionWakeup.objects.exists()


def test_one_claim_serves_many_partitions_in_few_statements(recorded):
    recorded()
    for tenant in range(120):
        publish("job", tenant=str(tenant))

    with CaptureQueriesContext(connection) as queries:
        claim = internals.claim("job", calls=200)

    assert claimed_tenants(claim) == [str(tenant) for tenant in range(120)]
    assert len(queries) < 30


def test_a_delayed_delivery_waits_and_costs_claims_nothing(recorded):
    calls = recorded()
    publish("job", tenant="acme", after="1 hour")
    publish("job", tenant="acme")

    drain()
    assert (len(calls), internals.due("job")) == (1, [])
    internals.pass_time(3600)
    drain()
    assert len(calls) == 2


def test_retries_take_their_partitions_turns(recorded):
    def fail_once(data, context):
        assert context.attempt > 1

    calls = recorded(fail_once, retry=RetryPolicy(max_attempts=1))
    backlog("noisy", 4)
    drain(raise_errors=False)
    calls.clear()
    operations.retry(Delivery.objects.all())
    backlog("quiet", 1)

    drain(raise_errors=False)

    assert partitions(calls).index("quiet") <= 1
    assert len(calls) == 5


def test_a_claim_that_expects_no_partition_still_respects_one(recorded):
    recorded()
    backlog("acme", 1)
    internals.claim("job")
    internals.pass_time(60)
    # The lease has expired, so this rescues the delivery into the due index.
    internals.claim("job", partitions=None)
    Delivery.objects.update(suspect=False)

    claim = internals.claim("job", partitions=None)

    assert (claimed_tenants(claim), claim.has_partitions) == (["acme"], True)


@pytest.mark.parametrize("partition", [None, False, "n"])
def test_a_batch_holds_one_tenants_events(recorded, partition):
    calls = recorded(batch=True, partition=partition)
    for tenant in ["acme", "globex", None] * 3:
        publish("job", {"n": 1}, tenant=tenant)

    drain()

    assert [len({context.tenant for context in batch}) for batch in calls] == [1] * len(calls)
    assert (len(calls), sum(map(len, calls))) == (3, 9)


def test_each_tenants_key_keeps_its_order_and_fills_its_own_batches(recorded):
    calls = recorded(batch=True, ordered_by="key", group_size=4)
    backlog("acme", 8, key="k")
    backlog("globex", 8, key="k")

    drain()

    batches = [(batch[0].tenant, [context.data["n"] for context in batch]) for batch in calls]
    for tenant in ("acme", "globex"):
        assert [n for own, numbers in batches if own == tenant for n in numbers] == list(range(8))
    assert len(batches) <= 8


def test_deliveries_outlive_a_change_of_the_option(recorded):
    recorded(partition="carrier")
    backlog("acme", 2, carrier="ups")

    with override_subscribers():
        calls = recorded(partition=False)
        backlog("acme", 1, carrier="dhl")
        drain()

    assert sorted(partitions(calls), key=str) == [None, "ups", "ups"]


def test_a_delivery_whose_partition_could_not_be_computed_gets_it_when_retried(recorded):
    carriers = {}
    calls = recorded(partition=Partition(lambda data: carriers[data["n"]]))
    backlog("acme", 1)
    assert Delivery.objects.get().status == "failed"
    carriers[0] = "ups"

    operations.retry(Delivery.objects.all())
    drain()

    assert partitions(calls) == ["ups"]


def test_a_replay_takes_turns(recorded):
    backlog("noisy", 3)
    backlog("quiet", 1)
    calls = recorded()

    operations.replay(Event.objects.all(), "job")
    drain()

    assert partitions(calls) == ["noisy", "quiet", "noisy", "noisy"]


def test_a_cancelled_delivery_leaves_its_partition(recorded):
    calls = recorded()
    operations.cancel(publish("job", tenant="acme"))

    drain()

    assert (calls, internals.due("job")) == ([], [])


def test_a_sequence_runs_in_order_within_a_tenant(recorded):
    order = []
    for name in ("first", "second"):
        recorded(lambda data, context: order.append(context.subscriber), name=name, sequential=True)
    publish("job", tenant="acme")

    drain(subscriber="second")
    drain()

    assert order == ["first", "second"]
