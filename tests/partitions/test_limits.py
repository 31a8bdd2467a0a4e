from collections import Counter

from django_domain_events import Partition, publish, publish_group
from django_domain_events.models import Delivery
from django_domain_events.models.partitions import PartitionWakeup
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals


def backlog(tenant, count):
    publish_group("job", [{}] * count, tenant=tenant, pace=False)


def claim_all(**request):
    """As async workers would, until nothing more may start. Returns the claims."""
    claims = []
    while (claim := internals.claim("job", calls=10, concurrent=True, **request)).calls:
        claims.append(claim)
    return claims


def tenants(claims):
    return Counter(call[0].tenant for claim in claims for call in claim.calls)


def test_concurrency_counts_for_each_partition(recorded):
    recorded(partition=Partition(concurrency=2))
    for tenant in ("acme", "globex", None):
        backlog(tenant, 5)

    [claim] = claim_all()
    assert tenants([claim]) == {"acme": 2, "globex": 2, None: 2}

    [call, *_] = (call for call in claim.calls if call[0].tenant == "acme")
    internals.run_call(claim, call, internals.completer_of(claim))
    assert tenants(claim_all()) == {"acme": 1}


def test_the_subscribers_own_limit_counts_for_all_together(recorded):
    recorded(concurrency=3, partition=Partition(concurrency=2))
    backlog("acme", 5)
    backlog("globex", 5)

    assert sorted(tenants(claim_all()).values()) == [1, 2]


def test_a_rate_counts_for_each_partition_and_a_held_one_costs_polls_nothing(recorded):
    calls = recorded(partition=Partition(rate="2/minute"))
    backlog("acme", 5)
    backlog("globex", 1)

    drain()
    assert Counter(context.tenant for context in calls) == {"acme": 2, "globex": 1}
    assert internals.due("job") == []

    for _ in range(3):
        publish("job", tenant="acme")
        drain()
    assert (len(calls), PartitionWakeup.objects.count()) == (3, 1)

    internals.pass_time(61)
    drain()
    assert len(calls) == 5


def test_full_partitions_do_not_hide_those_behind_them(recorded):
    recorded(partition=Partition(concurrency=1))
    for tenant in range(70):
        backlog(f"full {tenant}", 2)
    assert len(tenants(claim_all())) == 70
    backlog("quiet", 1)

    assert tenants([internals.claim("job") for _ in range(3)]) == {"quiet": 1}


def test_limits_hold_across_a_rename(recorded):
    limited = Partition(concurrency=1)
    recorded(partition=limited)
    backlog("acme", 2)
    assert tenants(claim_all()) == {"acme": 1}

    with override_subscribers():
        recorded(name="renamed", aliases=["job"], partition=limited)
        backlog("acme", 1)
        backlog("globex", 1)

        assert tenants([internals.claim("renamed", calls=5), *claim_all()]) == {"globex": 1}


def test_a_partition_that_is_held_across_a_rename_wakes_under_the_new_name_too(recorded):
    limited = Partition(rate="2/minute")
    recorded(partition=limited)
    backlog("acme", 3)
    assert drain() == {"succeeded": 2}

    with override_subscribers():
        recorded(name="renamed", aliases=["job"], partition=limited)
        backlog("acme", 1)

        assert drain(advance="90 seconds") == {"succeeded": 2}


def test_a_remote_runner_counts_a_partitions_start_when_its_message_arrives(recorded):
    recorded(partition=Partition(rate="2/minute"))
    backlog("acme", 5)
    [claim] = claim_all(remote=True, seconds=300)
    assert len(claim.calls) == 2

    internals.pass_time(61)
    assert claim_all(remote=True) == []
    for message in internals.messages(claim):
        internals.run(internals.receive(message))
    assert claim_all(remote=True) == []

    internals.pass_time(61)
    assert tenants(claim_all(remote=True)) == {"acme": 2}


def test_a_suspect_waits_for_its_partitions_rate_and_holds_up_no_other_suspect(recorded):
    recorded(partition=Partition(rate="1/hour"))
    backlog("acme", 1)
    claim_all()
    internals.pass_time(60)
    claim_all()
    assert Delivery.objects.get().suspect

    assert claim_all(isolated=True) == claim_all() == []
    assert internals.due("job") == []

    internals.pass_time(3700)
    assert claim_all() == []
    assert tenants([internals.claim("job", isolated=True)]) == {"acme": 1}


def test_a_suspect_that_waits_for_a_slot_does_not_hide_another_partitions_expired_lease(recorded):
    recorded(partition=Partition(concurrency=1))
    backlog("acme", 2)
    backlog("globex", 1)
    claim_all()
    internals.pass_time(60)
    # Both leases are taken over, and acme's second delivery gets its slot for an hour.
    assert tenants(claim_all(seconds=3600)) == {"acme": 1}
    assert tenants([internals.claim("job", isolated=True)]) == {"globex": 1}

    internals.pass_time(60)

    assert tenants([internals.claim("job", isolated=True) for _ in range(2)]) == {"globex": 1}
