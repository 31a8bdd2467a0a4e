"""Each rule on two real managers, with failures, a handler's crash and a kill -9 of a whole manager."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import Error as DatabaseFault
from django.db import connections, transaction

from django_domain_events import RetryPolicy, operations, publish, publish_group
from django_domain_events.backends import database
from django_domain_events.models import Delivery
from django_domain_events.models.bookkeeping import SubscriberState
from tests.support import scripted
from tests.support.project import most_at_once

QUICK = RetryPolicy.fixed(0.05)


def script(n):
    return ["fail", "sleep 0.01"] if n % 7 == 3 else "sleep 0.01"


def test_order_sequences_deduplication_batches_and_concurrency_hold_through_kills(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 4, "SUBSCRIBER_DEFAULTS": {"timeout": 60}}
    project.subscribe("ordered", "ordered", ordered_by="key", retry=QUICK)
    project.subscribe("relay", "ordered", ordered_by="key", batch=True, retry=QUICK)
    project.subscribe("limited", "limited", concurrency=2, retry=QUICK)
    project.subscribe("awaiting", "awaiting", handler=scripted.async_handler, concurrency=3, retry=QUICK)
    project.subscribe("index", "edited", dedupe_by="key", delay=1, retry=QUICK)
    for name in ("first", "second"):
        project.subscribe(name, "steps", sequential=True, retry=QUICK)
    # The doomed manager dies holding a key's head, every slot, and the first step of a sequence.
    publish("ordered", {"key": 0, "n": -1, "do": {"ordered": "wait killed"}})
    publish_group("limited", [{"n": -1, "do": "wait killed"}] * 2)
    publish("steps", {"n": -1, "do": "wait killed"})
    doomed = project.manager()
    project.wait_until(lambda: sum(not run.ended for run in project.runs()) == 4 and project.runs("relay"))
    project.managers(2)

    publish_group("ordered", [{"key": n % 4, "n": n, "do": script(n)} for n in range(40)])
    publish("ordered", {"key": 1, "n": 40, "do": "crash_once crashed"})
    publish("ordered", {"key": 1, "n": 41})
    for name in ("limited", "awaiting", "steps"):
        publish_group(name, [{"n": n, "do": script(n)} for n in range(20)])
    publish_group("edited", [{"key": n % 2, "n": n, "do": ["fail", ""]} for n in range(50)])
    doomed.kill_group()
    project.open("killed")
    project.wait_until(lambda: set(project.statuses()) == {"succeeded", "discarded"}, timeout=120)

    def finished(name):
        return [run for run in project.runs(name) if run.ended]

    keys = {-1: 0, 40: 1, 41: 1} | {n: n % 4 for n in range(40)}
    for key in range(4):
        runs = [run for run in finished("ordered") if run.data["key"] == key]
        assert most_at_once(runs) == 1
        # A kill may repeat what was not yet acknowledged, but it goes on in order from there, to the end.
        expected = sorted(n for n in keys if keys[n] == key)
        assert (runs[0].n, runs[-1].n) == (expected[0], expected[-1])
        for before, run in itertools.pairwise(runs):
            assert expected.index(run.n) <= expected.index(before.n) + before.ok
        relayed = [n for run in finished("relay") if run.ok for n in run.batch if keys[n] == key]
        assert list(dict.fromkeys(relayed)) == sorted(n for n in keys if keys[n] == key)
    assert max(len(run.batch) for run in finished("relay")) > 1
    assert most_at_once(finished("limited")) <= 2
    assert most_at_once(finished("awaiting")) <= 3
    assert {run.n for run in finished("index")} == {48, 49}
    for second in finished("second"):
        assert any(run.ok and run.ended <= second.at for run in project.runs("first", n=second.n))
    assert project.statuses()["discarded"] == 48


def test_a_rate_holds_across_managers_and_waiting_for_it_uses_no_attempt_or_thread(project):
    project.subscribe("partner", rate="5 per hour")
    project.subscribe("steady", "steady", rate="10 per second", retry=QUICK)
    project.subscribe("mail", "other")
    managers = project.managers(2, "--threads", "1")

    published = time.time()
    publish_group("job", [{"n": n} for n in range(12)])
    publish_group("steady", [{"n": n, "do": script(n)} for n in range(25)])
    project.wait_for(succeeded=30, pending=7)
    managers[0].kill_group()
    project.manager()
    publish("other", {})
    project.wait_for(succeeded=31, pending=7)

    assert len(project.runs("partner")) == 5
    assert project.statuses(subscriber="partner", attempts=0) == {"pending": 7}
    # Retries are starts too. A busy machine can make a start late, but never early.
    starts = [run.at - published for run in project.runs("steady")]
    assert len(starts) == 29
    assert all(start >= index // 10 for index, start in enumerate(starts))


def test_a_pause_reaches_every_manager_and_queues_choose_who_serves_what(project):
    project.subscribe("mail", queue="mail")
    project.subscribe("stock")
    project.subscribe("report", queue="slow")
    project.managers(2, "--queue", "mail", "--queue", "default", "--poll-interval", "2")

    assert (operations.pause("mail"), operations.pause("mail")) == (1, 0)
    publish_group("job", [{"n": n} for n in range(5)])
    project.wait_for(succeeded=5, pending=10)
    assert {run.subscriber for run in project.runs()} == {"stock"}

    operations.resume("mail")
    project.wait_for(succeeded=10, pending=5)
    project.once()
    assert project.statuses() == {"succeeded": 15}


def test_a_slow_subscriber_with_a_backlog_cannot_keep_another_waiting(project):
    project.subscribe("slow", timeout=60)
    project.subscribe("quick", "quick")
    publish_group("job", [{"do": "wait never"}] * 2000, pace=False)
    project.manager()
    project.wait_until(lambda: len(project.runs("slow")) == 4)

    publish_group("quick", [{}] * 20)

    project.wait_until(lambda: Delivery.objects.filter(status="succeeded").count() == 20)
    assert len(project.runs("slow")) == 4


@pytest.mark.only_on("postgresql", "mysql")
def test_a_frozen_holder_of_one_subscribers_lock_holds_up_no_other(project):
    project.subscribe("status", ordered_by="key")
    project.subscribe("mail")
    SubscriberState.objects.create(name="status")
    publish_group("job", [{"key": 1}] * 3)

    with transaction.atomic():
        SubscriberState.objects.select_for_update().get()
        project.command("run_event_manager")
        project.wait_until(lambda: len(project.runs("mail")) == 3)
        assert project.runs("status") == []

    project.wait_for(succeeded=6)


@pytest.mark.only_on("postgresql", "mariadb")
def test_the_server_ends_a_managers_transaction_that_has_gone_silent(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 2}
    SubscriberState.objects.create(name="status")
    transaction_of_manager = database().writing()

    def lock_and_freeze():
        database().use_own_connection()
        transaction_of_manager.__enter__()
        SubscriberState.objects.select_for_update().get()

    with ThreadPoolExecutor(1) as manager:
        manager.submit(lock_and_freeze).result()

        assert SubscriberState.objects.update(paused=True) == 1

        with pytest.raises(DatabaseFault):
            manager.submit(transaction_of_manager.__exit__, None, None, None).result()
        manager.submit(connections.close_all).result()
