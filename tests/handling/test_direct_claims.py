"""What a remote worker claims for itself after a quick call. tests/runners has the same with real workers."""

import pytest

from django_domain_events import Partition, RetryPolicy, publish_group
from django_domain_events.models import Delivery
from django_domain_events.testing import override_subscribers
from tests.support import internals
from tests.support.backdating import backdate
from tests.support.project import most_at_once
from tests.support.scripted import async_handler

pytest.importorskip("celery")


def publish_backlog(scripts, **options):
    publish_group("job", [{"n": n, "do": do} for n, do in enumerate(scripts)], pace=False, **options)
    backdate(minutes=1)


def send(calls):
    return internals.send("work", calls)


@pytest.mark.parametrize(
    ("options", "tenant"),
    [({}, None), ({}, "acme"), ({"ordered_by": "n"}, None), ({"handler": async_handler}, None)],
    ids=["plain", "with a tenant", "ordered", "async"],
)
def test_a_few_messages_drain_a_quick_backlog_one_call_at_a_time(project, options, tenant):
    project.subscribe("work", runner="celery", **options)
    publish_backlog(["sleep 0"] * 40, tenant=tenant)

    internals.run_remotely(send(30))

    assert project.statuses(attempts=1) == {"succeeded": 40}
    assert sorted(run.n for run in project.runs()) == list(range(40))
    assert most_at_once(project.runs()) == 1


@pytest.mark.parametrize(
    ("in_manager", "in_worker"),
    [
        ({"ordered_by": "n"}, {}),
        ({"dedupe_by": "n"}, {}),
        ({"concurrency": 10}, {"concurrency": 20}),
        ({"rate": "10/hour"}, {}),
        ({"breaker": True}, {}),
        ({"partition": Partition(concurrency=10)}, {}),
        ({"aliases": ["future_name"]}, {}),
        ({"queue": "large_hosts"}, {}),
        ({}, {"runner": "manager"}),
    ],
    ids=str,
)
def test_a_worker_whose_options_differ_from_the_manager_s_runs_only_its_messages(
    project, in_manager, in_worker
):
    with override_subscribers():
        project.subscribe("work", runner="celery", **in_manager)
        publish_backlog([""] * 20)
        sent = send(10)
    project.subscribe("work", **{"runner": "celery", **in_worker})

    internals.run_remotely(sent)

    assert project.statuses() == {"succeeded": 10, "pending": 10}


def test_calls_whose_messages_still_wait_are_taken_too_and_those_messages_do_nothing(project):
    project.subscribe("work", runner="celery")
    publish_backlog([""] * 30)
    first, second = send(20), send(10)

    internals.run_remotely(first)
    assert project.statuses() == {"succeeded": 30}

    internals.run_remotely(second)
    assert len(project.runs()) == 30


def test_messages_stay_good_if_their_calls_do_not_fit_in_a_claim(project):
    project.subscribe("work", runner="celery")
    publish_backlog([""] * 20)
    first = send(20)
    publish_group("job", [{"text": "x" * 200_000}] * 15, pace=False)
    send(8), send(8)

    internals.run_remotely(first)

    assert "pending" not in project.statuses()


def test_slow_calls_come_only_by_message(project):
    project.subscribe("work", runner="celery")
    publish_backlog(["sleep 0.03"] * 10)

    internals.run_remotely(send(6))

    assert project.statuses() == {"succeeded": 6, "pending": 4}


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_a_delivery_that_a_crash_has_split_off_comes_only_by_message(project, tenant):
    project.subscribe("work", runner="celery")
    publish_backlog([""] * 30, tenant=tenant)
    Delivery.objects.filter(event__data__n__in=[20, 25]).update(max_batch=1)
    sent, _ = send(20), send(1)

    internals.run_remotely(sent)

    assert project.statuses() == {"succeeded": 28, "running": 1, "pending": 1}


def test_a_rate_keeps_a_start_for_each_message_that_waits(project):
    project.subscribe("work", runner="celery", partition=Partition(rate="25/hour"))
    publish_backlog([""] * 40, tenant="acme")

    internals.run_remotely(send(20))

    assert project.statuses() == {"succeeded": 25, "pending": 15}


@pytest.mark.only_on("sqlite")
def test_a_timeout_ends_an_atomic_call_that_holds_the_write_lock_and_costs_the_others_nothing(project):
    project.subscribe("work", runner="celery", atomic=True, timeout=1, retry=RetryPolicy(max_attempts=1))
    publish_backlog([""] * 20 + ["write, wait for-ever"] + [""] * 9)

    internals.run_remotely(send(20))
    project.run_due()

    assert project.statuses(attempts=1) == {"succeeded": 29, "failed": 1}
    assert Delivery.objects.get(status="failed").last_error.startswith("HandlerTimeout")
