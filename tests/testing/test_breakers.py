"""`drain(advance=)` through open breakers and `BackOff`s."""

from datetime import timedelta

import pytest

from django_domain_events import (
    BackOff,
    CircuitBreaker,
    Partition,
    RetryPolicy,
    operations,
    publish,
    subscribe,
)
from django_domain_events.testing import drain

pytestmark = pytest.mark.django_db

HOUR = timedelta(hours=1)
BREAKER = CircuitBreaker(failures=2, cooldown="1 hour", max_cooldown="1 day")


@pytest.mark.parametrize(
    ("tenant", "options"),
    [
        (None, {"breaker": BREAKER}),
        ("acme", {"breaker": BREAKER}),
        ("acme", {"partition": Partition(breaker=BREAKER)}),
    ],
    ids=["plain", "subscriber's", "partition's"],
)
def test_advance_stops_at_each_probe_and_the_open_time_does_not_count_for_max_age(tenant, options):
    hours = []

    @subscribe("job", name="ship", retry=RetryPolicy.fixed("1 minute", max_age="30 minutes"), **options)
    def ship(data, context):
        hours.append(round(context.age / HOUR, 1))
        if context.age < 5 * HOUR:
            raise ConnectionError

    for _ in range(2):
        publish("job", tenant=tenant)

    assert drain(advance="1 day", raise_errors=False) == {"retrying": 4, "succeeded": 2}
    assert hours == [0, 0, 1, 3, 7, 7]


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_advance_stops_when_a_back_off_ends_and_advances_add_up(tenant):
    hours = []

    @subscribe("job", name="ship")
    def ship(data, context):
        hours.append(round(context.age / HOUR, 1))
        if len(hours) == 1:
            raise BackOff("2 hours")

    for _ in range(3):
        publish("job", tenant=tenant)

    assert drain(advance="90 minutes") == {"postponed": 1}
    assert drain(advance="1 day") == {"succeeded": 3}
    assert hours == [0, 2, 2, 2]


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_advance_stops_at_the_end_of_a_hold_although_the_delivery_that_asked_for_it_is_gone(tenant):
    hours = []

    @subscribe("job", name="ship")
    def ship(data, context):
        if data == "limited":
            raise BackOff("2 hours")
        hours.append(round(context.age / HOUR, 1))

    limited = publish("job", "limited", tenant=tenant)
    publish("job", tenant=tenant)
    drain()
    operations.discard(limited.deliveries.all())

    drain(advance="1 day")

    assert hours == [2]
