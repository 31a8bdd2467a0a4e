"""A rolling deploy adds or removes `partition` or `breaker`, so two versions of a subscriber run."""

from contextlib import contextmanager
from datetime import timedelta

import pytest

from django_domain_events import CircuitBreaker, Partition, RetryLater, RetryPolicy, publish
from django_domain_events.models import Delivery
from django_domain_events.testing import drain, override_subscribers

OPTIONS = [
    {"partition": False},
    {"partition": "carrier"},
    {"partition": Partition(by="carrier", concurrency=1, rate="2/hour", breaker=True)},
    {"breaker": True},
]


@pytest.fixture
def code(recorded):
    """Inside the block, this process runs the code in which the subscriber has these options."""

    @contextmanager
    def code(act=None, **options):
        with override_subscribers():
            yield recorded(act, retry=RetryPolicy.fixed("1 minute"), **options)

    return code


def fail(data, context):
    raise ConnectionError


@pytest.mark.parametrize("is_added", [True, False])
@pytest.mark.parametrize("options", OPTIONS, ids=["off", "by", "limits", "breaker"])
def test_each_version_runs_what_the_other_has_published_and_a_key_keeps_its_order(code, options, is_added):
    before, after = ({}, options) if is_added else (options, {})
    handled = []

    def note(data, context):
        if data["n"] in (1, 2) and context.age < timedelta(hours=12 * data["n"]):
            raise RetryLater("13 hours")
        handled.append((context.tenant, data["n"]))

    for n, version in enumerate([before, after, before, after]):
        with code(ordered_by="carrier", **version):
            for tenant in ("acme", None):
                publish("job", {"n": n, "carrier": "ups"}, tenant=tenant)
    # Each version meets the other's retry, and the deliveries that wait behind it.
    for version in (after, before, after):
        with code(note, ordered_by="carrier", **version):
            drain(advance="12 hours")

    for tenant in ("acme", None):
        assert [n for whose, n in handled if whose == tenant] == [0, 1, 2, 3]


def test_a_removed_rate_holds_a_partition_no_longer_than_it_would_have(code):
    with code(partition=Partition(rate="1/hour")):
        for _ in range(4):
            publish("job", tenant="acme")
        assert drain() == {"succeeded": 1}

    with code():
        assert drain(advance="61 minutes") == {"succeeded": 3}


ONE_FAILURE = CircuitBreaker(failures=1, cooldown="1 hour", max_cooldown="1 hour")


@pytest.mark.parametrize("options", [{"breaker": ONE_FAILURE}, {"partition": Partition(breaker=ONE_FAILURE)}])
def test_a_new_breaker_holds_waiting_deliveries_and_removing_it_while_open_strands_none(code, options):
    with code():
        for _ in range(3):
            publish("job", tenant="acme")
    with code(fail, **options):
        assert drain(raise_errors=False).total() == 1

    with code():
        drain(advance="61 minutes")

    assert [delivery.status for delivery in Delivery.objects.all()] == ["succeeded"] * 3
