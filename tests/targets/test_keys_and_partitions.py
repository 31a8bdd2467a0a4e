from collections import Counter

from django_domain_events import (
    BackOff,
    CircuitBreaker,
    Partition,
    RetryPolicy,
    event_tenant,
    operations,
    publish,
)
from django_domain_events.models import Delivery
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals
from tests.targets.helpers import failing_for, statuses, targets

ONCE = RetryPolicy(max_attempts=1)


def numbers_by_target(calls):
    return {one.target: [each.data["n"] for each in calls if each.target == one.target] for one in calls}


def test_a_failing_target_holds_back_only_itself(notified):
    calls = notified(failing_for("b"), ordered_by="key", retry=ONCE)
    for n in range(3):
        publish("job", {"key": 1, "n": n, "to": ["a", "b"]})
    drain(raise_errors=False)
    assert numbers_by_target(calls) == {"a": [0, 1, 2], "b": [0]}


def test_a_failed_expansion_holds_back_the_later_events_of_its_key(notified):
    broken = {0}
    calls = notified(
        targets=lambda data: None if data["n"] in broken else ["a"], ordered_by="key", retry=ONCE
    )
    for n, key in enumerate([1, 1, 2]):
        publish("job", {"key": key, "n": n})
    drain(raise_errors=False)
    assert numbers_by_target(calls) == {"a": [2]}

    broken.clear()
    operations.retry(Delivery.objects.all())
    drain()
    assert numbers_by_target(calls) == {"a": [2, 0, 1]}


def test_duplicates_count_within_a_target_and_wait_for_the_delay_once(notified):
    calls = notified(dedupe_by="key", delay=60)
    publish("job", {"key": 1, "n": 0, "to": ["a", "b"]})
    publish("job", {"key": 1, "n": 1, "to": ["b", "c"]})
    assert drain(advance=50) == {"succeeded": 2}
    drain(advance=11)
    assert numbers_by_target(calls) == {"a": [0], "b": [1], "c": [1]}


def test_without_dedupe_by_the_targets_are_those_after_the_delay(notified):
    calls = notified(delay=60)
    publish("job", {"to": ["a"]})
    assert drain(advance=50) == {}
    drain(advance=11)
    assert targets(calls) == ["a"]


def test_a_changed_key_still_counts_within_a_target(notified):
    with override_subscribers():
        notified()
        operations.pause("job", partition="a"), operations.pause("job", partition="b")
        for n in range(2):
            publish("job", {"key": 1, "n": n, "to": ["a", "b"]})
        drain()
    calls = notified(failing_for("a"), ordered_by="key", retry=ONCE)
    operations.resume("job", partition="a"), operations.resume("job", partition="b")
    drain(raise_errors=False)
    assert numbers_by_target(calls) == {"a": [0], "b": [0, 1]}


def test_by_gets_each_target_and_fails_only_the_one_for_which_it_raises(notified):
    calls = notified(partition=lambda data, envelope: envelope.target.split("@")[1])
    publish("job", {"to": ["a@x", "nobody", "b@y"]})
    drain(raise_errors=False)
    assert {context.target: context.partition for context in calls} == {"a@x": "x", "b@y": "y"}
    assert Delivery.objects.get(status="failed", target="nobody").last_error.startswith("IndexError")


def test_a_partitions_limits_count_for_each_target_and_not_for_the_function(notified):
    calls = notified(partition=Partition(rate="1/hour"))
    assert operations.set_limits("job", "b", tenant="acme", rate="2/hour") == 1
    for n in range(3):
        publish("job", {"to": ["a", "b", n]}, tenant="acme")
    drain()
    assert Counter(context.partition for context in calls) == {"a": 1, "b": 2, "0": 1, "1": 1, "2": 1}


def test_a_target_is_paused_within_its_tenant(notified):
    calls = notified()
    operations.pause("job", partition=7, tenant="acme")
    with event_tenant("globex"):
        operations.pause("job", partition=8)
    for tenant in ("acme", "globex", None):
        publish("job", {"to": [7, 8]}, tenant=tenant)
    drain()
    served = {(context.tenant, context.target) for context in calls}
    assert served == {("acme", "8"), ("globex", "7"), (None, "7"), (None, "8")}

    calls.clear()
    assert [operations.resume("job", partition=7, tenant=each) for each in (None, "acme")] == [0, 1]
    drain()
    assert targets(calls) == ["7"]


def test_pausing_a_tenant_holds_its_expansions(notified):
    notified()
    operations.pause("job", tenant="acme")
    publish("job", {"to": ["a"]}, tenant="acme")
    publish("job", {"to": ["acme"]})
    drain()
    assert statuses(event__tenant="acme") == {"": "pending"}
    assert statuses(event__tenant=None) == {"": "succeeded", "acme": "succeeded"}


def test_each_target_has_its_own_breaker_and_its_own_back_off(notified):
    def act(data, context):
        failing_for("down")(data, context)
        if context.target == "busy":
            raise BackOff("1 hour")

    calls = notified(act, partition=Partition(breaker=CircuitBreaker(failures=2)))
    for _ in range(4):
        publish("job", {"to": ["down", "busy", "well"]})
    drain(raise_errors=False)
    assert Counter(targets(calls)) == {"down": 2, "busy": 1, "well": 4}


def test_a_failing_function_opens_no_breaker(notified):
    breaker = CircuitBreaker(failures=2)
    calls = notified(breaker=breaker, partition=Partition(breaker=breaker))
    for to in (None, None, None, ["a"]):
        publish("job", {"to": to})
    drain(raise_errors=False)
    assert targets(calls) == ["a"]


def test_an_expansion_that_succeeds_neither_resets_a_breaker_nor_closes_it(notified):
    calls = notified(failing_for("a"), breaker=CircuitBreaker(failures=2, cooldown=60), retry=ONCE)
    for _ in range(4):
        publish("job", {"to": ["a"]})
        drain(raise_errors=False)
    assert targets(calls) == ["a", "a"]

    drain(advance=61, raise_errors=False)
    assert targets(calls) == ["a"]


def test_an_event_with_many_targets_takes_turns_with_later_ones(notified, monkeypatch):
    monkeypatch.setattr("django_domain_events.handling.expansion.pages._MOST_AT_THE_FRONT", 2)
    calls = notified()
    publish("job", {"to": list(range(40))}, tenant="acme")
    for _ in range(2):
        internals.run(internals.claim("job"))
    publish("job", {"to": ["a"]}, tenant="globex")
    for _ in range(7):
        internals.run(internals.claim("job"))
    assert "a" in targets(calls)
