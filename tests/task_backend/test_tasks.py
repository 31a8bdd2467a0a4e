"""Django's tasks on ManagerBackend, run in this process."""

import json
import re
import sys
from copy import copy
from datetime import timedelta
from io import StringIO
from types import ModuleType
from uuid import uuid4

import pytest
from asgiref.sync import async_to_sync
from django.core.checks import run_checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, call_command
from django.db import connection, transaction
from django.tasks import default_task_backend, signals
from django.tasks.exceptions import InvalidTask
from django.test.utils import CaptureQueriesContext
from django.utils import timezone, translation

from django_domain_events import (
    InvalidEvent,
    Partition,
    RetryPolicy,
    event_tenant,
    operations,
    publish,
    subscribe,
    suppress_events,
)
from django_domain_events.contrib.task_backend import ManagerBackend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery, Event
from django_domain_events.signals import event_published
from django_domain_events.testing import assert_not_published, capture_events, drain
from tests.admin.helpers import APP, CHANGE, VIEW, listed, press, staff, words
from tests.support.manual import python_block
from tests.task_backend import jobs
from tests.testapp.models import Note

JOBS = jobs.__name__


class ProjectsBackend(ManagerBackend):
    pass


@pytest.fixture(autouse=True)
def _configured(db, configure):
    configure()


@pytest.fixture
def heard():
    """Each of Django's signals: its name, and the result as it was then."""
    heard = []
    names = {getattr(signals, f"task_{name}"): name for name in ("enqueued", "started", "finished")}

    def receive(signal, sender, task_result, **kwargs):
        heard.append((names[signal], sender, copy(task_result)))

    for signal in names:
        signal.connect(receive)
    yield heard
    for signal in names:
        signal.disconnect(receive)


def notes():
    return sorted(Note.objects.values_list("text", flat=True))


def store_as(result, path):
    """Make a waiting task one that other code has enqueued."""
    event = Event.objects.get(uuid=result.id)
    Event.objects.filter(pk=event.pk).update(name=f"django.tasks:{path}", data={**event.data, "task": path})


def command(*arguments):
    call_command("domain_events", *arguments, stdout=(output := StringIO()))
    return output.getvalue()


def test_a_task_runs_later_unless_its_transaction_rolls_back():
    jobs.write.enqueue("kept", suffix="!")
    async_to_sync(jobs.write_async.aenqueue)("async")
    with transaction.atomic():
        jobs.write.enqueue("undone")
        transaction.set_rollback(True)
    assert notes() == []

    assert drain() == {"succeeded": 2}
    assert notes() == ["async", "kept!"]


def test_enqueueing_costs_the_statements_of_a_publish():
    subscribe("job", name="work", partition="n")(print)
    publish("job", {"n": 0})

    with CaptureQueriesContext(connection) as published:
        publish("job", {"n": 1})
    with CaptureQueriesContext(connection) as enqueued:
        jobs.write.enqueue("a")

    assert len(enqueued) == len(published)


@pytest.mark.parametrize(("task", "value"), [(jobs.write, ["wrote", "a"]), (jobs.write_async, "a")])
def test_the_three_signals_carry_the_result_as_djangos_back_ends_fill_it(heard, task, value):
    task = task.using(queue_name="mail", run_after=timezone.now() - timedelta(days=1))
    result = task.enqueue("a")
    drain()

    assert [(name, sender, one.status) for name, sender, one in heard] == [
        ("enqueued", ManagerBackend, "READY"),
        ("started", ManagerBackend, "RUNNING"),
        ("finished", ManagerBackend, "SUCCESSFUL"),
    ]
    enqueued, started, finished = (one for *_, one in heard)
    for one in (enqueued, started, finished):
        assert (one.id, one.task, one.args, one.kwargs, one.backend) == (
            result.id,
            task,
            ["a"],
            {},
            "default",
        )
        assert one.enqueued_at == Event.objects.get(uuid=result.id).published_at
    assert (enqueued.attempts, enqueued.started_at) == (0, None)
    assert (started.attempts, started.finished_at) == (1, None)
    assert finished.last_attempted_at == finished.started_at <= finished.finished_at
    assert finished.return_value == value


@pytest.mark.parametrize("task", [jobs.fail, jobs.fail_async])
def test_a_task_fails_after_one_attempt_and_django_logs_its_error(heard, caplog, task):
    task.enqueue("stock")

    assert drain(advance="1 hour", raise_errors=False) == {"failed": 1}
    result = heard[-1][2]
    assert (result.status, result.errors[0].exception_class) == ("FAILED", ValueError)
    assert "no stock" in result.errors[0].traceback
    [logged] = [one for one in caplog.records if one.name == "django.tasks" and one.levelname == "ERROR"]
    assert logged.exc_info[0] is ValueError


def test_a_postponed_task_is_ready_again_and_a_failing_receiver_changes_no_outcome(heard):
    def break_down(**kwargs):
        raise RuntimeError

    for signal in (signals.task_enqueued, signals.task_started, signals.task_finished):
        signal.connect(break_down)
    try:
        jobs.write.enqueue("a")
        jobs.postpone.enqueue()
        assert drain() == {"succeeded": 1, "postponed": 1}
    finally:
        for signal in (signals.task_enqueued, signals.task_started, signals.task_finished):
            signal.disconnect(break_down)
    assert {one.status for name, _, one in heard if name == "finished"} == {"SUCCESSFUL", "READY"}


def test_a_failure_is_shown_and_retried_in_the_admin():
    result = jobs.succeed_on_attempt.enqueue(2)
    drain(raise_errors=False)
    operator, name = staff(*VIEW, *CHANGE), f"django.tasks:{JOBS}.succeed_on_attempt"
    delivery = Delivery.objects.get()

    failures = operator.get(f"{APP}/failures/")
    assert f"Task: {JOBS}.succeed_on_attempt ValueError: too early" in words(failures)
    assert re.search(rf"Newest task:? +{JOBS}\.succeed_on_attempt", command("failures"))
    assert name in words(operator.get(f"{APP}/delivery/{delivery.pk}/change/"))
    assert name in words(operator.get(f"{APP}/event/{delivery.event_id}/change/"))
    assert listed(operator, "event", q=result.id) == [delivery.event_id]
    assert "tasks.default.mail" in words(operator.get(f"{APP}/overview/"))
    press(operator, press(operator, failures, "Retry all"), "Yes, retry")

    assert drain() == {"succeeded": 1}
    assert notes() == [f"{result.id} 2"]


@pytest.mark.parametrize("query", [{}, {"event": "django.tasks:*"}])
def test_the_event_map_does_not_take_tasks_for_an_undeclared_event(admin_client, query):
    page = words(admin_client.get(f"{APP}/map/", query))

    assert "Django\N{RIGHT SINGLE QUOTATION MARK}s tasks" in page
    assert "not declared" not in page


def test_run_after_holds_a_task_back():
    jobs.write.using(run_after=timezone.now() + timedelta(hours=2)).enqueue("late")

    assert drain(advance="119 minutes") == {}
    assert drain(advance="2 minutes") == {"succeeded": 1}


def test_each_alias_and_queue_has_its_subscribers_and_options_and_each_function_its_partition(
    configure, settings
):
    settings.DOMAIN_EVENTS = {"MAX_TIMEOUT": 90, "SUBSCRIBER_DEFAULTS": {"rate": "1/day", "timeout": 2}}
    careful = {"RETRY": RetryPolicy(max_attempts=3), "partition": Partition(concurrency=1), "timeout": 9}
    configure(aliases={"careful": {"BACKEND": f"{__name__}.ProjectsBackend", "OPTIONS": careful}})
    jobs.write.enqueue("a")
    jobs.write.enqueue("b")
    jobs.write_async.using(queue_name="mail").enqueue("c")
    retried = jobs.succeed_on_attempt.using(backend="careful").enqueue(3)

    assert list(Delivery.objects.order_by("id").values_list("subscriber", "partition_label"))[1:] == [
        ("tasks.default.default", f"{JOBS}.write"),
        ("tasks.default.mail.async", f"{JOBS}.write_async"),
        ("tasks.careful.default", f"{JOBS}.succeed_on_attempt"),
    ]
    assert drain(advance="1 minute", raise_errors=False) == {"succeeded": 4, "retrying": 2}
    assert f"{retried.id} 3" in notes()
    assert {one.timeout for one in get_registry().subscribers} == {90, 9}


def test_a_key_in_the_options_deduplicates_tasks(configure):
    configure(dedupe_by=lambda stored: json.dumps([stored["task"], stored["args"]]))
    for text in "aab":
        jobs.write.enqueue(text)
    drain()

    assert notes() == ["a", "b"]


def test_an_atomic_back_end_undoes_a_failed_tasks_writes_and_refuses_async_tasks(configure):
    configure(atomic=True)
    jobs.fail.enqueue("undone")
    drain(raise_errors=False)

    assert notes() == []
    with pytest.raises(InvalidTask, match=r"is async.*atomic"):
        jobs.write_async.enqueue("a")


def test_a_task_runs_with_the_tenant_and_language_in_which_it_was_enqueued(settings):
    settings.DOMAIN_EVENTS = {
        "TENANCY": "tests.publishing.tenancies.Plain",
        "PROPAGATORS": ["django_domain_events.propagators.Language"],
    }
    with event_tenant("acme"), translation.override("de"):
        jobs.note_the_context.enqueue()
    with event_tenant("globex"), translation.override("fr"):
        async_to_sync(jobs.note_the_context_async.aenqueue)()
    drain()

    assert notes() == ["acme in de", "globex in fr"]


@pytest.mark.django_db(transaction=True)
def test_eager_mode_runs_a_task_at_the_commit_and_event_published_is_not_sent(settings, heard):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    published = []

    def receive(event, **kwargs):
        published.append(event.name)

    event_published.connect(receive)
    jobs.write.enqueue("at once")
    assert [name for name, *_ in heard] == ["enqueued", "started", "finished"]
    with transaction.atomic():
        jobs.write_async.enqueue("at the commit")
        publish("job")
        assert notes() == ["at once"]
    event_published.disconnect(receive)

    assert notes() == ["at once", "at the commit"]
    assert published == ["job"]


def test_a_task_ignores_suppression_strict_names_and_the_chain_depth(settings):
    settings.DOMAIN_EVENTS = {"STRICT_NAMES": True}
    with suppress_events():
        jobs.write.enqueue("a")
    assert drain() == {"succeeded": 1}

    settings.DOMAIN_EVENTS = {"MAX_CHAIN_DEPTH": 2}
    jobs.count_down.enqueue(4)
    with capture_events() as events:
        assert drain() == {"succeeded": 5}
    assert events.names == ["lift_off"]


def test_no_subscriber_replay_or_test_helper_takes_a_task_for_an_event():
    subscribe("*", name="audit")(print)
    with assert_not_published():
        jobs.write.enqueue("once")
    drain()

    for subscriber in ("audit", "tasks.default.mail", "tasks.default.default.async"):
        assert operations.replay(Event.objects.all(), to=subscriber) == 0
    assert list(Delivery.objects.values_list("subscriber", flat=True)) == ["tasks.default.default"]


def test_a_backfill_passes_over_tasks():
    jobs.write.enqueue("a")
    publish("job")
    drain()

    subscribe("*", name="audit", backfill="all")(print)
    drain()

    assert list(Delivery.objects.filter(subscriber="audit").values_list("event__name", flat=True)) == ["job"]


@pytest.mark.parametrize("task", [jobs.write, jobs.write_async])
@pytest.mark.parametrize(
    "path",
    ["newer.app.job", f"{JOBS}.newer", f"{JOBS}.plain", f"{JOBS}.write.func", "django.__main__.x", ".x"],
)
def test_a_path_that_is_no_task_here_waits_unattempted_and_holds_up_no_other(heard, task, path):
    store_as(waiting := task.enqueue("unknown"), path)
    task.enqueue("known")

    assert drain() == {"succeeded": 1}
    delivery = Delivery.objects.get(event__uuid=waiting.id)
    assert (delivery.status, delivery.attempts) == ("pending", 0)
    assert delivery.last_error == f"Waiting for a manager in whose code {path} is a task."
    assert [name for name, _, one in heard if one.id == waiting.id] == ["enqueued"]
    assert notes() == ["known"]

    store_as(waiting, task.module_path)
    assert drain(advance="10 seconds") == {"succeeded": 1}


def test_a_task_whose_module_is_broken_fails_with_that_error(tmp_path, monkeypatch):
    (tmp_path / "broken_tasks.py").write_text("import a_missing_package")
    monkeypatch.syspath_prepend(tmp_path)
    store_as(jobs.write.enqueue("a"), "broken_tasks.job")

    assert drain(raise_errors=False) == {"failed": 1}
    assert "a_missing_package" in Delivery.objects.get().last_error


def test_arguments_make_the_round_trip_through_json():
    assert jobs.write.enqueue((1, b"two"), suffix={3: None}).kwargs == {"suffix": {"3": None}}
    drain()

    assert notes() == ["[1, 'two']{'3': None}"]


@pytest.mark.parametrize(
    ("enqueue", "error", "text"),
    [
        (lambda: jobs.write.enqueue(uuid4()), TypeError, "UUID"),
        (lambda: jobs.write.enqueue("x" * 300_000), InvalidEvent, "MAX_EVENT_BYTES"),
        (lambda: jobs.write.using(priority=1), InvalidTask, "priority"),
        (lambda: jobs.write.using(queue_name="other"), InvalidTask, "'other' is not valid"),
        (lambda: jobs.write.using(run_after=timezone.now() + timedelta(400)), InvalidTask, "one year"),
        (lambda: jobs.under_another_name.enqueue(), InvalidTask, "could not find"),
        (lambda: jobs.write.get_result("1"), NotImplementedError, "does not support"),
    ],
)
def test_what_cannot_work_is_refused_before_any_statement(django_assert_num_queries, enqueue, error, text):
    with django_assert_num_queries(0), pytest.raises(error, match=text):
        enqueue()


def test_the_back_end_declares_what_it_supports():
    features = ("defer", "async_task", "get_result", "priority")

    assert [getattr(default_task_backend, f"supports_{one}") for one in features] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"timout": 3}, "Did you mean 'timeout'"),
        ({"timeout": "1 day"}, "MAX_TIMEOUT"),
        ({"batch": True}, "batch does not apply to tasks"),
    ],
)
def test_a_bad_option_is_named(configure, options, text):
    configure(**options)

    with pytest.raises(ImproperlyConfigured, match=rf"TASKS\['default'\]\['OPTIONS'\]: .*{text}"):
        get_registry().subscriber("any")


def test_checks_refuse_the_tasks_runner_and_empty_queues(configure):
    def found():
        return [one.id for one in run_checks(databases=[])]

    assert found() == []
    configure(queues=[])
    assert found() == ["domain_events.E013"]
    with pytest.raises(ImproperlyConfigured, match="QUEUES"):
        jobs.write.enqueue("a")
    configure(runner="tasks")
    assert set(found()) == {"domain_events.E009"}
    configure()
    subscribe("job", name="work", runner="tasks")(print)
    assert found() == ["domain_events.E009"]


def test_the_commands_show_tasks_and_contracts_notice_a_removed_queue(configure, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jobs.write.using(queue_name="mail").enqueue("a")

    assert "tasks.default.mail" in command("catalog")
    assert "the tasks of django.tasks" in command("catalog")
    command("contracts")
    command("contracts", "--check", "--database", "default")
    configure(queues=["default"])
    with pytest.raises(CommandError):
        command("contracts", "--check", "--database", "default")


def test_the_manuals_examples_run(settings, monkeypatch, mailoutbox):
    page = ModuleType("library_tasks")
    monkeypatch.setitem(sys.modules, page.__name__, page)
    for containing in ("# settings.py", '"partners"'):
        exec(python_block("guides/tasks.md", containing), vars(page))
        settings.TASKS = page.TASKS
        assert run_checks(databases=[]) == []
    for containing in ("def send_welcome", "def test_"):
        exec(python_block("guides/tasks.md", containing), vars(page))

    page.test_a_new_member_is_welcomed(None, mailoutbox)


def test_on_failure_gets_the_stored_task(configure):
    configure(on_failure=lambda stored, error: ("job_failed", {"task": stored["task"]}))
    jobs.fail.enqueue("stock")

    with capture_events() as events:
        drain(raise_errors=False)

    assert events.of("job_failed") == [{"task": f"{JOBS}.fail"}]
