import pytest
from django.core.management import CommandError

from django_domain_events import CircuitBreaker, Partition, RetryPolicy, publish
from django_domain_events.signals import breaker_opened
from django_domain_events.testing import drain
from tests.management.domain_events import run, run_json
from tests.targets.helpers import failing_for, statuses, targets


def test_a_target_is_listed_shown_and_retried_within_one_tenant(notified):
    notified(failing_for("b\x1b"), retry=RetryPolicy(max_attempts=1))
    for tenant in ("acme", "globex"):
        event = publish("job", {"to": ["a", "b\x1b"]}, tenant=tenant)
    drain(raise_errors=False)

    assert [row["target"] for row in run_json("list", "--target", "a")] == ["a", "a"]
    assert len(run_json("list", "--partition", "a")) == 2
    failed = event.deliveries.get(status="failed")
    for text in (run("list"), run("show", str(event.uuid)), run("show", str(failed.pk))):
        assert r"b\x1b" in text
        assert "TARGET" in text.upper()
    with pytest.raises(CommandError, match="--target"):
        run("retry", "--target", "b\x1b", "--noinput")
    assert run_json("retry", "--target", "b\x1b", "--tenant", "acme", "--noinput")["changed"] == 1


def test_show_counts_many_targets(notified):
    notified()
    event = publish("job", {"to": list(range(21))})
    drain()

    record = run_json("show", str(event.uuid))

    assert [row["target"] for row in record["deliveries"]] == [""]
    assert record["target_counts"] == [{"subscriber": "job", "status": "succeeded", "targets": 21}]
    assert "job succeeded 21" in " ".join(run("show", str(event.uuid)).split())


def test_replay_gives_one_tenants_events_to_one_target(notified):
    calls = notified()
    for tenant in ("acme", "globex"):
        publish("job", {"to": []}, tenant=tenant)
    replay = ("replay", "--to", "job", "--target", "7", "--noinput")

    with pytest.raises(CommandError, match="--target"):
        run(*replay, "--all")
    with pytest.raises(CommandError, match="one target at a time"):
        run(*replay, "--target", "8", "--all")
    assert "Replayed 1 event to job for the target 7." in run(*replay, "--tenant", "acme")
    drain()
    assert [(context.tenant, context.target) for context in calls] == [("acme", "7")]


def test_a_target_is_paused_and_limited_by_its_text_and_its_tenant(notified):
    calls = notified()
    assert "partition a of tenant acme." in run("pause", "job", "--partition", "a", "--tenant", "acme")
    assert "partition (expansions) of tenant globex." in run("pause", "job", "--tenant", "globex")
    with pytest.raises(CommandError, match="apply to each of its targets"):
        run("limit", "job", "--tenant", "acme", "--rate", "1/second")
    for tenant in ("acme", "globex"):
        publish("job", {"to": ["a", "b"]}, tenant=tenant)
    drain()

    assert targets(calls) == ["b"]
    assert statuses(event__tenant="globex") == {"": "pending"}
    held = {(one["partition"], one["tenant"]) for one in run_json("partitions", "job")["restricted"]}
    assert held == {("a", "acme"), (None, "globex")}


def test_an_open_breaker_names_its_target_and_that_targets_tenant(notified, request):
    opened = []

    def note(partition, tenant, **rest):
        opened.append((partition, tenant))

    breaker_opened.connect(note)
    request.addfinalizer(lambda: breaker_opened.disconnect(note))
    notified(failing_for("a"), partition=Partition(breaker=CircuitBreaker(failures=1)))
    publish("job", {"to": ["a", "b"]}, tenant="acme")
    drain(raise_errors=False)

    assert opened == [("a", "acme")]
    assert "a of tenant acme" in run("status")
