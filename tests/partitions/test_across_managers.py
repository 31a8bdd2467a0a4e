"""Partitions with real managers, and with publishers on connections of their own."""

from collections import Counter
from contextlib import ExitStack

import pytest
from django.db import transaction

from django_domain_events import Partition, operations, publish, publish_group
from tests.support import internals
from tests.support.project import most_at_once
from tests.support.threads import uncommitted

# SQLite has one writer at a time, so there a publisher always waits for the one before.
with_several_writers = pytest.mark.only_on("postgresql", "mysql")


def backlog(name, tenant, count, do=""):
    publish_group(name, [{"n": tenant, "do": do}] * count, tenant=tenant, pace=False)


def tenants(runs):
    return Counter(run.n for run in runs)


@pytest.mark.slow
def test_limits_are_exact_across_managers_and_a_killed_one_strands_no_partition_or_slot(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 4, "SUBSCRIBER_DEFAULTS": {"timeout": 60}}
    project.subscribe("limited", "limited", partition=Partition(concurrency=4))
    project.subscribe("rated", "rated", partition=Partition(rate="4/hour"))
    operations.set_limits("limited", "small", concurrency=1)
    operations.set_limits("rated", "large", rate="6/hour")
    operations.pause("limited", partition="paused")
    # Neither has the threads for all that the limits allow, and together they have more.
    doomed, survivor = project.managers(2, "--threads", "3")

    backlog("limited", "paused", 2)
    backlog("limited", "acme", 12, "wait killed, sleep 0.01")
    project.wait_until(lambda: len(project.runs()) >= 4)
    backlog("limited", "small", 4, "wait killed, sleep 0.01")
    for tenant in ("acme", "large"):
        backlog("rated", tenant, 8)
    project.wait_for(running=5, succeeded=10, pending=19)
    project.wait_until(lambda: len(project.runs("limited")) >= 5)
    assert tenants(project.runs("limited")) == {"acme": 4, "small": 1}
    assert len({run.pid for run in project.runs("limited")}) == 2

    doomed.kill_group()
    project.open("killed")
    project.wait_for(succeeded=26, pending=8)
    operations.resume("limited", partition="paused")
    project.wait_for(succeeded=28, pending=6)

    assert tenants(project.runs("rated")) == {"acme": 4, "large": 6}
    assert most_at_once([run for run in project.runs("limited", n="small") if run.ended]) == 1
    survivor.kill_group()
    for tenant in ("acme", "small"):
        backlog("limited", tenant, 6)
    calls = [call for _ in range(3) for call in internals.claim("limited", calls=9, concurrent=True).calls]
    assert Counter(call[0].tenant for call in calls) == {"acme": 4, "small": 1}


def test_a_claim_that_never_commits_loses_no_partition(project):
    project.subscribe("job", partition=Partition(concurrency=1, rate="2/hour"))
    backlog("job", "acme", 2)

    with transaction.atomic():
        assert internals.claim("job").calls
        transaction.set_rollback(True)
    project.run_due()

    assert project.statuses() == {"succeeded": 2}


@with_several_writers
def test_a_publish_that_commits_after_its_partition_has_run_empty_is_not_missed(project):
    project.subscribe("plain")
    project.subscribe("limited", partition=Partition(concurrency=1), ordered_by="n")
    project.manager()

    with uncommitted(lambda: backlog("job", "acme", 1)):
        backlog("job", "acme", 3)
        project.wait_for(succeeded=6)

    project.wait_for(succeeded=8)


@with_several_writers
def test_publishers_of_one_tenant_wait_neither_for_each_other_nor_for_a_claim(project):
    project.subscribe("plain")
    project.subscribe("limited", partition=Partition(concurrency=2, rate="99/hour"), ordered_by="key")
    project.subscribe("keyed", partition="key", dedupe_by="key")
    # The first delivery leaves each subscriber and partition with the rows that a publisher could lock.
    publish("job", {"key": 1}, tenant="acme")
    project.run_due()
    publish("job", {"key": 1}, tenant="acme")
    subscribers = ("plain", "limited", "keyed")

    # Each transaction stays open until all have published. One that waited for a lock would fail the first.
    with ExitStack() as open_transactions:
        open_transactions.enter_context(uncommitted(lambda: [internals.claim(name) for name in subscribers]))
        for _ in range(16):
            open_transactions.enter_context(uncommitted(lambda: publish("job", {"key": 1}, tenant="acme")))
        assert project.statuses() == {"succeeded": 3, "pending": 3}

    assert project.statuses() == {"succeeded": 3, "running": 3, "pending": 48}


def test_a_manager_wakes_a_partition_that_waits_for_a_rate_which_has_been_raised(project):
    project.subscribe("job", partition=Partition(rate="1/day"))
    backlog("job", "acme", 4)
    project.run_due()
    assert project.statuses() == {"succeeded": 1, "pending": 3}
    assert internals.wake_all_after_changed_limits() == 0

    function, arguments, options = project.declarations[0]
    project.once(declarations=[(function, arguments, options | {"partition": Partition(rate="3/day")})])

    assert project.statuses() == {"succeeded": 3, "pending": 1}
