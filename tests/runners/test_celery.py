"""A real Celery worker on a real Redis, and what can go wrong with them."""

import re
from collections import Counter
from datetime import timedelta

import pytest
from django.db import connection
from django.db.models import F

from django_domain_events import RetryPolicy, operations, publish, publish_group
from django_domain_events.models import Delivery
from tests.support.backdating import backdate
from tests.testapp.models import Note

pytestmark = pytest.mark.runners


def test_a_message_carries_no_content_and_its_copies_do_nothing(project, celery):
    project.subscribe("work", runner="celery", queue="mails")
    publish("job", {"n": "top secret", "do": "sleep 0.3"})
    project.manager()
    project.wait_until(lambda: celery.messages("mails"))
    [message] = celery.broker.execute("LINDEX mails 0")
    delivery = Delivery.objects.get()
    assert celery.waiting_arguments("mails")[0] == ["default", "work", delivery.token, [delivery.id]]
    assert "secret" not in message

    # Each lease without an answer sends the same message again.
    project.wait_until(lambda: celery.messages("mails") >= 2)
    worker = celery.worker("--loglevel=INFO", queue="mails")

    project.wait_until(lambda: worker.output.count("succeeded in") >= 2)
    project.wait_for(succeeded=1)
    assert len(project.runs()) == 1


@pytest.mark.slow
def test_a_flush_and_an_outage_lose_nothing_and_use_no_attempt(project, celery):
    project.subscribe("work", runner="celery", atomic=True)
    publish_group("job", [{"n": n, "do": "write"} for n in range(20)])
    manager = project.manager()
    project.wait_until(lambda: celery.messages() >= 20)
    celery.broker.execute("FLUSHALL")
    celery.worker()
    project.wait_for(succeeded=20)

    celery.broker.stop()
    publish_group("job", [{"n": n, "do": "write"} for n in range(20, 40)])
    project.wait_until(lambda: "Cannot send to the runner" in manager.output)
    celery.broker.start()
    # Celery's own worker sometimes exits when its broker goes, and a process manager would replace it.
    celery.worker()

    project.wait_for(succeeded=40, timeout=90)
    assert Counter(Note.objects.values_list("text", flat=True)) == {f"work {n}": 1 for n in range(40)}
    assert set(Delivery.objects.values_list("attempts", flat=True)) == {1}
    assert manager.output.count("Cannot send") == 1


def test_a_message_that_was_never_sent_before_a_pause_is_sent_after_it(project, celery):
    project.subscribe("work", runner="celery")
    celery.broker.stop()
    publish("job", {})
    manager = project.manager()
    project.wait_until(lambda: "Cannot send to the runner" in manager.output)
    operations.pause("work")
    celery.broker.start()
    celery.worker()

    operations.resume("work")

    project.wait_for(succeeded=1)
    assert [run.attempt for run in project.runs()] == [1]


def test_a_broker_that_is_down_does_not_hold_up_the_managers_own_subscribers(project, celery):
    project.subscribe("away", runner="celery")
    project.subscribe("here")
    celery.broker.stop()
    publish_group("job", [{"n": n} for n in range(150)])

    manager = project.manager()

    project.wait_until(lambda: project.statuses(subscriber="here") == {"succeeded": 150})
    assert manager.stop() == 0


@pytest.mark.slow
def test_a_backlog_in_the_broker_stays_bounded_and_resends_back_off(project, celery):
    project.subscribe("work", runner="celery")
    publish_group("job", [{"n": n} for n in range(300)])
    project.managers(2)

    project.wait_until(lambda: celery.messages() >= 200, "the first resend")

    assert project.statuses() == {"running": 100, "pending": 200}
    sent = Delivery.objects.filter(status="running")
    assert not sent.filter(due_at__lt=F("first_due_at") + timedelta(seconds=2 + 4)).exists()
    celery.worker()
    project.wait_for(succeeded=300, timeout=90)
    assert len(project.runs()) == 300


def test_a_rate_counts_starts_and_not_sends(project, celery):
    project.subscribe("work", runner="celery", rate="3/second")
    publish_group("job", [{"n": n} for n in range(9)])
    project.manager()
    project.wait_until(lambda: celery.messages() > 3, "the first resend")

    assert project.statuses() == {"running": 3, "pending": 6}
    celery.worker()
    project.wait_for(succeeded=9)


def test_a_handler_that_ignores_its_timeout_is_ended_with_its_process(project, celery):
    project.subscribe("work", runner="celery", timeout=0.5, retry=RetryPolicy.fixed(0.1))
    publish("job", {"do": ["sleep 600", ""]})
    project.manager()
    celery.worker()

    project.wait_for(succeeded=1)

    [attempt] = Delivery.objects.get().failed_attempts.all()
    assert attempt.error.startswith("HandlerTimeout")
    assert [run.ended is None for run in project.runs()] == [True, False]


@pytest.mark.only_on("postgresql")
def test_a_handler_that_hangs_with_its_pool_s_only_connection_times_out_alone(project, celery, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 600}
    project.subscribe("work", runner="celery", timeout=2, retry=RetryPolicy(max_attempts=1))
    publish_group("job", [{"do": do} for do in [""] * 20 + ["write, sleep 600"] + [""] * 9], pace=False)
    project.manager()
    pool = {"min_size": 1, "max_size": 1, "timeout": 600}
    project.settings["DATABASES"] = {"default": connection.settings_dict | {"OPTIONS": {"pool": pool}}}
    celery.worker("--concurrency=1")

    project.wait_for(succeeded=29, failed=1)

    assert len(project.runs()) == 30


@pytest.mark.slow
def test_a_handler_that_keeps_crashing_fails_and_the_others_succeed(project, celery):
    project.subscribe("work", runner="celery", timeout=1)
    publish_group("job", [{"n": n, "do": "crash" if n == 2 else "sleep 0.05"} for n in range(6)])
    project.manager()
    celery.worker()

    project.wait_for(succeeded=5, failed=1)

    assert len(project.runs(n=2)) == 3
    assert Delivery.objects.get(status="failed").last_error.startswith("WorkerCrashed")


def claim_directly_until(project, celery, condition, *flags):
    """Runs a worker with only the first 100 messages, so that it must claim all later calls for itself."""
    manager = project.manager()
    project.wait_until(lambda: celery.messages() >= 100, "the first messages")
    assert manager.stop() == 0
    celery.worker(*flags)
    project.wait_until(condition, "a direct claim")
    project.manager()


def test_a_crash_among_quick_calls_fails_only_its_own_delivery(project, celery):
    project.subscribe("work", runner="celery", timeout=30)
    publish_group("job", [{"n": n, "do": "crash" if n == 105 else ""} for n in range(115)], pace=False)
    culprit = Delivery.objects.filter(event__data__n=105)
    claim_directly_until(project, celery, lambda: project.runs(n=105), "--concurrency=6")

    def wait_for_crash(count):
        project.wait_until(lambda: len(project.runs(n=105)) == count, "a crash")
        # Only the dead worker's lease may run out.
        others = Delivery.objects.filter(finished_at=None).exclude(token=culprit.get().token)
        project.wait_until(lambda: not others.exists(), "the other workers")

    # Among other calls, a crash is not counted. It takes three alone.
    for count in range(1, 5):
        wait_for_crash(count)
        assert culprit.get().crashes == count - 1
        backdate(minutes=1)

    project.wait_for(succeeded=114, failed=1)
    assert project.statuses(attempts=1, failures=0)["succeeded"] == 114


def test_slow_calls_spread_over_all_workers_even_behind_quick_ones(project, celery):
    project.subscribe("work", runner="celery", timeout=60)
    scripts = [""] * 105 + ["wait go"] * 3 + [""] * 20
    publish_group("job", [{"n": n, "do": do} for n, do in enumerate(scripts)], pace=False)
    claim_directly_until(project, celery, lambda: project.runs(n=105), "--concurrency=4")

    # The calls on both sides of a slow one are stored or given back while it runs.
    project.wait_for(succeeded=125, running=3)
    project.wait_until(lambda: len(project.runs()) == 128)
    assert len({run.pid for run in project.runs() if not run.ended}) == 3

    publish_group("job", [{"do": "wait again"}] * 8, pace=False)
    project.open("go")
    project.wait_until(lambda: len(project.runs(n=None)) == 4, "each process to have a slow call")
    project.open("again")
    project.wait_for(succeeded=136)
    assert len(project.runs()) == 136


def test_an_event_that_kills_its_worker_fails_alone_and_the_rest_of_its_batch_succeeds(project, celery):
    project.subscribe("work", runner="celery", batch=True, timeout=30)
    publish_group("job", [{"n": n, "do": "crash" if n == 4 else ""} for n in range(10)])
    project.manager()
    # Celery takes seconds to replace a dead process, so there are some to spare.
    celery.worker("--concurrency=6")

    def calls_with_it():
        return [run.batch for run in project.runs() if 4 in run.batch]

    # Once with the batch, and three times alone.
    for crashes in range(1, 5):
        project.wait_until(lambda n=crashes: len(calls_with_it()) == n, "a crash")
        if crashes > 1:
            # Only the dead worker's lease may run out.
            project.wait_for(succeeded=9, running=1)
        backdate(minutes=1)

    project.wait_for(succeeded=9, failed=1)
    assert calls_with_it() == [[*range(10)], [4], [4], [4]]
    failed = Delivery.objects.get(status="failed")
    assert (failed.event.data["n"], failed.last_error.partition(":")[0]) == (4, "WorkerCrashed")
    assert project.statuses(attempts=1, failures=0)["succeeded"] == 9


def test_a_worker_with_older_code_leaves_the_delivery_for_a_newer_one(project, celery):
    old = celery.worker(declarations=list(project.declarations))
    project.subscribe("work", runner="celery")
    publish("job", {})
    project.manager()
    project.wait_until(lambda: "unregistered task" in old.output or "does not know work" in old.output)
    old.kill_group()

    celery.worker()

    project.wait_for(succeeded=1)
    assert Delivery.objects.get().attempts == 1


def test_a_subscriber_moved_back_to_the_manager_gets_what_waited_in_the_broker(project, celery, settings):
    before = list(project.declarations)
    project.subscribe("work", runner="celery")
    publish_group("job", [{"n": n} for n in range(5)])
    # So that nothing is sent twice, however slowly the first manager stops.
    short_lease, settings.DOMAIN_EVENTS = settings.DOMAIN_EVENTS, {"LEASE": "1 hour"}
    project.once()
    assert celery.messages() == 5
    settings.DOMAIN_EVENTS = short_lease
    backdate(hours=1)

    [(function, arguments, options)] = project.declarations[len(before) :]
    project.manager(declarations=[(function, arguments, options | {"runner": "manager"})])

    project.wait_for(succeeded=5)
    worker = celery.worker("--loglevel=INFO")
    project.wait_until(lambda: worker.output.count("succeeded in") == 5)
    assert len(project.runs()) == 5


@pytest.mark.slow
def test_the_shop_runs_on_celery_with_one_variable(project, celery):
    variables = {
        "DJANGO_SETTINGS_MODULE": "example_project.settings",
        "DATABASE_URL": f"sqlite:///{project.folder}/shop.sqlite3",
        "CELERY_BROKER_URL": celery.broker.url,
    }

    demo = project.start("manage.py", "demo", env=variables)

    assert demo.wait(120) == 0, demo.output
    assert re.search(r"shipping\.book_shipment +succeeded on attempt 2", demo.output)
    assert "ForkPoolWorker" in demo.output
