"""What holds on Celery and on django.tasks alike, with their real workers."""

from collections import Counter

import pytest
from asgiref.sync import sync_to_async
from django.db import connection
from django.utils import translation

from django_domain_events import CircuitBreaker, RetryPolicy, operations, publish, publish_group
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from tests.publishing import tenancies
from tests.support import scripted
from tests.support.project import most_at_once
from tests.targets.helpers import numbers
from tests.testapp.models import Note

pytestmark = pytest.mark.runners

QUICKLY = RetryPolicy.fixed(0.1, max_attempts=2)


def test_handlers_run_in_the_runners_worker_with_retries_timeouts_and_atomic_writes(project, runner):
    options = {"runner": runner.name, "retry": QUICKLY, "timeout": 2}
    project.subscribe("work", atomic=True, **options)
    project.subscribe("awaiting", "next", handler=scripted.async_handler, **options)
    project.subscribe("each", "news", targets=numbers, **options)
    publish("job", {"n": "second try", "do": ["write, publish next, fail", "write, publish next"]})
    publish("job", {"n": "late", "do": ["write, wait for-ever", "write"]})
    publish("job", {"n": "hopeless", "do": "write, fail no stock"})
    manager = project.manager()
    project.wait_for(running=3)
    assert project.runs() == []

    runner.worker()

    project.wait_for(succeeded=3, failed=1)
    assert sorted(Note.objects.values_list("text", flat=True)) == ["work late", "work second try"]
    assert [run.n for run in project.runs("awaiting")] == ["second try"]
    assert Event.objects.get(name="next").causation_id == Event.objects.earliest("id").uuid
    [timeout] = Delivery.objects.get(subscriber="work", event__data__n="late").failed_attempts.all()
    assert timeout.error.startswith("HandlerTimeout")
    assert "in _wait" in timeout.traceback
    failed = Delivery.objects.filter(status="failed")
    assert list(failed.values_list("attempts", "last_error")) == [(2, "ValueError: no stock")]

    publish("news", {"count": 3})
    project.wait_for(succeeded=7, failed=1)
    assert len(project.runs("each")) == 3
    assert manager.stop() == 0


def note_the_context(data):
    Note.objects.create(text=f"{data['for']}: {tenancies.active.get()} in {translation.get_language()}")


async def note_the_context_async(data):
    await sync_to_async(note_the_context)(data)


def note_the_context_of_a_batch(batch):
    for data in batch:
        note_the_context(data)


def test_each_call_has_its_own_events_tenant_and_language(project, runner, settings):
    settings.DOMAIN_EVENTS |= {
        "TENANCY": "tests.publishing.tenancies.Plain",
        "PROPAGATORS": ["django_domain_events.propagators.Language"],
    }
    project.subscribe("atomic", handler=note_the_context, atomic=True, runner=runner.name)
    project.subscribe("awaiting", handler=note_the_context_async, runner=runner.name)
    project.subscribe(
        "batch", handler=note_the_context_of_a_batch, batch=True, partition=False, runner=runner.name
    )
    expected = []
    for tenant, language in [("acme", "de"), (None, "de"), ("acme", "fr"), ("globex", "fr")]:
        with translation.override(language):
            publish("job", {"for": f"{tenant} in {language}"}, tenant=tenant)
        expected += [f"{tenant} in {language}: {tenant} in {language}"] * 3

    runner.worker()
    project.manager()

    project.wait_for(succeeded=12)
    assert sorted(Note.objects.values_list("text", flat=True)) == sorted(expected)


def test_order_batches_and_concurrency_hold_across_its_workers(project, runner):
    options = {"runner": runner.name, "retry": QUICKLY, "queue": "slow"}
    project.subscribe("ordered", ordered_by="key", **options)
    project.subscribe("limited", concurrency=1, **options)
    project.subscribe("batch", batch=True, **options)
    do = {"ordered": ["sleep 0.02, fail", ""], "limited": "sleep 0.05"}
    publish_group("job", [{"n": n, "key": n % 2, "do": do} for n in range(10)])

    project.managers(2)
    runner.worker(queue="slow"), runner.worker(queue="slow")

    project.wait_for(succeeded=30)
    for key in (0, 1):
        same_key = [run for run in project.runs("ordered") if run.data["key"] == key]
        assert [run.n for run in same_key] == sorted([*range(key, 10, 2)] * 2)
        assert most_at_once(same_key) == 1
    assert most_at_once(project.runs("limited")) == 1
    assert [run.batch for run in project.runs("batch")] == [list(range(10))]


def test_a_killed_worker_loses_nothing_and_doubles_no_atomic_write(project, runner):
    project.subscribe("work", runner=runner.name, atomic=True, timeout=3)
    publish_group("job", [{"n": n, "do": "write, wait go" if n == 3 else "write"} for n in range(12)])
    project.manager()
    worker = runner.worker()
    project.wait_until(lambda: project.runs(n=3))

    worker.kill_group()
    project.open("go")
    runner.worker()

    project.wait_for(succeeded=12)
    assert Counter(Note.objects.values_list("text", flat=True)) == {f"work {n}": 1 for n in range(12)}
    assert len(project.runs(n=3)) == 2


def test_what_is_discarded_or_paused_while_it_waits_there_does_not_run(project, runner):
    project.subscribe("cancelled", runner=runner.name)
    project.subscribe("paused", runner=runner.name)
    event = publish("job", {})
    project.manager()
    # A delivery is `running` before its message is sent, and a send that fails is not repeated in a pause.
    project.wait_until(
        lambda: {name for _, name, _, _ in runner.waiting_arguments()} >= {"cancelled", "paused"}
    )

    operations.cancel(Event.objects.filter(pk=event.pk), subscriber="cancelled")
    operations.pause("paused")
    runner.worker()

    project.wait_for(discarded=1, pending=1)
    assert project.runs() == []
    operations.resume("paused")
    project.wait_for(discarded=1, succeeded=1)


@pytest.mark.only_on("postgresql")
def test_a_pool_of_one_connection_serves_the_worker_and_its_handler(project, runner):
    project.subscribe("work", runner=runner.name, retry=RetryPolicy(max_attempts=1))
    project.manager()
    pooled = connection.settings_dict | {"OPTIONS": {"pool": {"min_size": 1, "max_size": 1}}}
    project.settings["DATABASES"] = {"default": pooled}
    runner.worker()

    publish("job", {"n": 1, "do": "write"})

    project.wait_for(succeeded=1)


def test_a_breaker_opens_and_closes_by_what_the_runners_worker_reports(project, runner):
    breaker = CircuitBreaker(failures=2, cooldown=0.2, max_cooldown=0.2)
    project.subscribe("work", runner=runner.name, breaker=breaker, retry=RetryPolicy.fixed(0.1))
    publish_group("job", [{"do": "fail_until up"}] * 8, pace=False)
    project.manager()
    runner.worker()
    is_open = SubscriberState.objects.exclude(breaker_open_until=None).exists
    project.wait_until(is_open, "the breaker to open")

    project.open("up")

    project.wait_for(succeeded=8)
    assert not is_open()
