import pytest

from django_domain_events import BackOff, Partition, RetryPolicy, operations
from django_domain_events.testing import consume_event
from tests.breakers.steps import attempts, backlog, run, statuses
from tests.support import internals


@pytest.fixture
def limited(partner):
    """A partner that answers its first call with a 429."""
    partner.error = lambda *_: len(partner.calls) == 1 and BackOff("1 hour")
    return partner


@pytest.mark.parametrize("options", [{}, {"concurrency": 2}, {"partition": Partition(concurrency=2)}])
def test_without_a_partition_it_holds_the_whole_subscriber(limited, options):
    limited.subscribe(breaker=False, **options)
    backlog(3)
    assert run() == {"postponed": 1}
    backlog(1, "acme")

    assert (run(minutes=58), attempts(), internals.due("job")) == ({}, [0] * 4, [])
    assert not internals.claim("job", partitions=None).calls
    assert run(minutes=3) == {"succeeded": 4}


def test_it_holds_only_the_deliverys_partition(limited):
    limited.subscribe(breaker=False)
    backlog(3, "acme")
    backlog(2, "globex")

    assert run(minutes=58) == {"postponed": 1, "succeeded": 2}
    assert internals.due("job") == []
    assert run(minutes=3) == {"succeeded": 3}


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_the_calls_that_were_claimed_ahead_are_given_back(limited, tenant):
    limited.subscribe(breaker=False)
    backlog(3, tenant)

    internals.run(internals.claim("job", calls=3))

    assert (len(limited.calls), statuses()) == (1, {"retrying", "pending"})


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_a_remote_worker_gives_back_what_was_sent_before(limited, tenant):
    limited.subscribe(breaker=False)
    backlog(3, tenant)

    for message in internals.messages(internals.claim("job", remote=True, concurrent=True, calls=3)):
        internals.run(internals.receive(message))

    assert (len(limited.calls), statuses()) == (1, {"retrying", "pending"})


def test_a_shorter_one_does_not_end_a_longer_one_but_resume_does(partner):
    partner.subscribe(breaker=False)
    partner.error = lambda data, _: BackOff(["1 day", 1][data["n"]])
    backlog(2)
    for claim in [internals.claim("job", token=token) for token in (1, 2)]:
        internals.run(claim)
    partner.recover()
    assert run(minutes=60) == {}

    operations.resume("job")

    assert run() == {"succeeded": 1}


def test_it_holds_the_others_even_when_its_own_delivery_is_too_old(partner):
    partner.subscribe(breaker=False, retry=RetryPolicy(max_age="30 minutes"))
    partner.error = lambda *_: BackOff("1 hour")
    backlog(1)
    assert run(minutes=61) == {"postponed": 1, "failed": 1}

    backlog(1)

    assert run(minutes=30) == {}


def test_consuming_an_event_leaves_no_hold(limited):
    limited.subscribe(breaker=False)
    assert consume_event("job", "job", {}) == "postponed"

    backlog(1)

    assert run() == {"succeeded": 1}
