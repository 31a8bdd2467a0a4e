import pytest

from django_domain_events import (
    CircuitBreaker,
    Discard,
    Partition,
    RetryLater,
    RetryPolicy,
    operations,
    publish,
)
from django_domain_events.models import Delivery
from tests.breakers.steps import attempts, backlog, run, statuses, wait
from tests.support import internals

BREAKER = CircuitBreaker(failures=2, cooldown="30 minutes", max_cooldown="100 minutes")


also_with_a_tenant = pytest.mark.parametrize(
    "outage", ["subscriber", "subscriber with a tenant", "partition"], indirect=True
)


@pytest.fixture(params=["subscriber", "partition"])
def outage(request, partner):
    """Opens that kind of breaker with `count` deliveries waiting. Returns their tenant."""
    tenant = None if request.param == "subscriber" else "acme"
    kind = {"partition": Partition(breaker=BREAKER)} if request.param == "partition" else {"breaker": BREAKER}

    def outage(count, **options):
        partner.subscribe(**kind, **options)
        backlog(count, tenant)
        run()
        partner.calls.clear()
        return tenant

    return outage


def test_each_failed_probe_uses_an_attempt_and_doubles_the_cooldown(partner, outage, changes, caplog):
    outage(8)

    for probes, cooldown in enumerate([30, 60, 100, 100]):
        run(minutes=cooldown - 5 - 5 * bool(probes))
        assert len(partner.calls) == probes
        run(minutes=10)
        assert len(partner.calls) == probes + 1
    assert attempts() == [1] * 6 + [0] * 2

    partner.recover()
    run(minutes=100)
    assert (statuses(), [reason for reason, _ in changes]) == ({"succeeded"}, ["opened", "probe"])
    assert (caplog.text.count("has opened"), caplog.text.count("has closed")) == (1, 1)


@also_with_a_tenant
def test_bad_events_cannot_hold_it_open(partner, outage):
    tenant = outage(2)
    run(minutes=31)
    assert [call.n for call in partner.calls] == [0]
    run(minutes=60)
    assert [call.n for call in partner.calls] == [0, 1]

    partner.error = lambda data, _: data["n"] != "good" and ValueError()
    wait(minutes=5)
    publish("job", {"n": "good"}, tenant=tenant)
    wait(minutes=100)
    run()
    assert partner.calls[2].n == "good"


def test_the_subscribers_probe_may_be_in_any_partition(partner):
    partner.subscribe(breaker=BREAKER)
    backlog(1, "acme")
    backlog(1, "globex")
    run(minutes=5)
    backlog(1, "initech")

    run(minutes=30)

    assert [call.tenant for call in partner.calls] == ["acme", "globex", "initech"]


def test_the_probe_is_not_from_a_paused_partition(partner):
    partner.subscribe(breaker=BREAKER)
    partner.error = lambda _, context: RetryLater("10 minutes") if context.tenant else ConnectionError()
    backlog(1, "acme")
    run()
    operations.pause("job", partition="acme")
    run()
    backlog(2)
    run()
    wait(minutes=31)

    [[probe]] = internals.claim("job", partitions=None).calls

    assert probe.tenant is None


def test_there_is_one_probe_and_another_only_when_its_manager_has_died(partner, outage):
    outage(5)
    wait(minutes=31)

    claims = [internals.claim("job", token=token, calls=9, concurrent=True) for token in (1, 2)]
    assert [len(claim.calls) for claim in claims] == [1, 0]

    partner.recover()
    run(minutes=61)
    assert statuses() == {"succeeded"}


@pytest.mark.parametrize("error", [RetryLater("1 day"), Discard()], ids=repr)
def test_a_probe_that_proves_nothing_is_followed_by_another(partner, outage, error):
    outage(5)
    partner.error = lambda data, _: error if data["n"] == 2 else ConnectionError()

    run(minutes=31)

    assert [call.n for call in partner.calls] == [2, 3]


def test_an_atomic_probe_that_has_committed_is_not_followed_by_another(partner, outage):
    outage(5, atomic=True)
    partner.recover()
    wait(minutes=31)
    probe = internals.claim("job")
    internals.run_unstored(probe, probe.calls[0])
    assert not internals.claim("job", token=8).calls

    # Its worker has died before it could close the breaker.
    wait(minutes=31)
    run()
    assert statuses() == {"succeeded"}


@also_with_a_tenant
def test_a_batch_subscriber_probes_with_one_delivery(partner, outage):
    outage(8, batch=True, group_size=4)

    run(minutes=31)

    assert [call.size for call in partner.calls] == [1]


def test_a_probe_keeps_the_order_of_its_key(partner):
    partner.subscribe(breaker=BREAKER, ordered_by="key")
    backlog(3, key="a")
    backlog(3, key="b")
    run()
    backlog(3, key="a")
    backlog(1, key="c")

    run(minutes=31 + 60)

    assert attempts() == [2, 0, 0, 1, 0, 0, 0, 0, 0, 1]


def test_a_call_from_before_it_opened_does_not_close_it(partner, changes):
    partner.subscribe(breaker=BREAKER)
    backlog(4)
    slow = internals.claim("job", token=1)
    run()

    partner.recover()
    internals.run(slow)

    assert (run(), changes) == ({}, [("opened", "all")])


def test_max_age_does_not_run_while_it_is_open(partner, outage):
    outage(2, retry=RetryPolicy.fixed("10 minutes", max_age="25 minutes", jitter=0))
    run(minutes=200)
    assert (len(partner.calls), statuses()) == (3, {"retrying"})

    partner.error = lambda data, _: data["n"] == 0 and ValueError()
    run(minutes=90 + 15)
    assert statuses() == {"retrying", "succeeded"}
    run(minutes=20)
    assert statuses() == {"failed", "succeeded"}


def test_a_remote_worker_gives_back_all_but_the_probe(partner, outage):
    partner.error = lambda *_: None
    tenant = outage(1)
    partner.error = lambda *_: ConnectionError()
    backlog(4, tenant)
    for message in internals.messages(internals.claim("job", remote=True, concurrent=True, calls=4)):
        internals.run(internals.receive(message))
    assert attempts() == [1, 1, 1, 0, 0]

    partner.recover()
    wait(minutes=31)
    [message] = internals.messages(internals.claim("job", remote=True, concurrent=True, calls=4))
    assert not internals.claim("job", remote=True, concurrent=True, calls=4).calls
    internals.run(internals.receive(message))
    assert len(internals.claim("job", remote=True, concurrent=True, calls=4).calls) == 3
    assert Delivery.objects.filter(status="succeeded").count() == 2


def test_resume_closes_it(partner, outage, request):
    tenant = outage(4)
    partner.recover()

    operations.resume("job", **{"partition": tenant} if "[partition" in request.node.name else {})

    assert run(minutes=2) == {"succeeded": 4}
