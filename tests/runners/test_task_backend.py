"""Django's tasks in real managers, which have not imported them. tests/task_backend has the rest."""

import pytest

from django_domain_events.models import Delivery, Event
from tests.testapp.models import Note

pytestmark = pytest.mark.runners

BACKEND = "django_domain_events.contrib.task_backend.ManagerBackend"


@pytest.fixture(autouse=True)
def _django_6():
    pytest.importorskip("django.tasks", reason="needs Django 6")


def test_celerys_workers_run_the_tasks_of_a_back_end_with_that_runner(project, celery, settings):
    options = {"runner": "celery"}
    settings.TASKS = project.settings["TASKS"] = {"default": {"BACKEND": BACKEND, "OPTIONS": options}}
    from tests.task_backend import jobs

    jobs.write.enqueue("plain")
    jobs.write_async.enqueue("async")
    jobs.fail_async.enqueue("stock")
    project.manager()
    project.wait_until(lambda: celery.messages() >= 2)
    assert not Note.objects.exists()

    celery.worker()
    project.wait_for(succeeded=2, failed=1)
    assert set(Note.objects.values_list("text", flat=True)) == {"plain", "async"}


def test_managers_run_their_queues_tasks_through_a_timeout_a_crash_and_an_unknown_task(
    project, settings, tmp_path
):
    settings.TASKS = project.settings["TASKS"] = {
        "default": {"BACKEND": BACKEND, "QUEUES": ["default", "mail"]},
        "brief": {"BACKEND": BACKEND, "OPTIONS": {"timeout": 0.3}},
    }
    from tests.task_backend import jobs

    newer = jobs.write.enqueue("from newer code")
    event = Event.objects.get(uuid=newer.id)
    Event.objects.update(name="django.tasks:newer.job", data={**event.data, "task": "newer.job"})
    jobs.write.using(queue_name="mail").enqueue("mail")
    jobs.write_async.enqueue("async")
    jobs.hang.using(backend="brief").enqueue()

    project.once("--queue", "mail")
    assert list(Note.objects.values_list("text", flat=True)) == ["mail"]

    manager = project.manager()
    project.wait_for(succeeded=2, failed=1, pending=1)
    assert Delivery.objects.get(status="failed").last_error.startswith("HandlerTimeout")

    jobs.crash_at_first.enqueue(str(tmp_path / "crashed"))
    project.wait_for(succeeded=3, failed=1, pending=1)
    assert (tmp_path / "crashed").exists()
    assert Delivery.objects.get(event=event).attempts == 0
    assert manager.stop() == 0
    assert "Waiting for a manager in whose code newer.job is a task." in manager.output
