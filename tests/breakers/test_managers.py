"""With real managers."""

import pytest

from django_domain_events import CircuitBreaker, Partition, RetryPolicy, publish_group
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState
from django_domain_events.signals import breaker_closed, breaker_opened
from tests.support import scripted
from tests.support.project import add_subscriber

AT_ONCE = RetryPolicy.fixed(0.05)


def journal_changes():
    breaker_opened.connect(journal_change)
    breaker_closed.connect(journal_change)


def journal_change(subscriber, reason="opened", **_):
    scripted.write_journal(change=reason, of=subscriber)


def changes(project):
    return sorted((entry["of"], entry["change"]) for entry in project.journal() if "change" in entry)


@pytest.mark.faults
def test_two_managers_sit_out_an_outage(project):
    breaker = CircuitBreaker(cooldown=0.1, max_cooldown=0.2)
    project.subscribe("threads", breaker=breaker, retry=AT_ONCE)
    project.subscribe(
        "async",
        handler=scripted.async_handler,
        partition=Partition(concurrency=4, breaker=breaker),
        retry=AT_ONCE,
    )
    project.declarations.append((journal_changes, (), {}))
    managers = project.managers(2)

    publish_group("job", [{"do": "fail_until up"}] * 40, pace=False)
    opened = [("async", "opened"), ("threads", "opened")]
    project.wait_until(lambda: changes(project) == opened, "both breakers to open")
    seen = len(project.runs())
    project.wait_until(lambda: len(project.runs()) >= seen + 4, "some probes")
    project.open("up")

    project.wait_for(succeeded=80)
    assert [manager.stop() for manager in managers] == [0, 0]
    assert changes(project) == sorted([*opened, ("async", "probe"), ("threads", "probe")])
    output = "".join(manager.output for manager in managers)
    assert (output.count("has opened"), output.count("has closed")) == (2, 2)


def test_a_deploy_that_removes_open_breakers_closes_them(project):
    breaker = CircuitBreaker(failures=1, cooldown="1 day")
    project.subscribe("whole", breaker=breaker, retry=AT_ONCE)
    project.subscribe("each", partition=Partition(breaker=breaker), retry=AT_ONCE)
    publish_group("job", [{"do": "fail_until up"}] * 3, tenant="acme", pace=False)
    assert project.run_due() == ["retrying"] * 2
    project.open("up")

    new_code = [(add_subscriber, (scripted.handler, "job"), {"name": name}) for name in ("whole", "each")]
    manager = project.manager(declarations=[*new_code, (journal_changes, (), {})])

    project.wait_for(succeeded=6)
    project.wait_until(lambda: changes(project) == [("each", "removed"), ("whole", "removed")], "the signals")
    assert manager.stop() == 0
    for model in (SubscriberState, PartitionState):
        assert not model.objects.exclude(breaker_open_until=None).exists()
