"""What settings and waiting tasks rely on. public_surface.txt cannot list it, since Django 5.2 lacks it."""

import django
import pytest
from django.utils.module_loading import import_string

from django_domain_events.models import Delivery
from django_domain_events.testing import drain, override_subscribers
from tests.testapp.models import Note

BACKEND = "django_domain_events.contrib.task_backend.ManagerBackend"

if django.VERSION >= (6, 0):

    @pytest.fixture
    def jobs(db, settings):
        settings.TASKS = {"default": {"BACKEND": BACKEND, "QUEUES": ["default", "mail"]}}
        from tests.task_backend import jobs

        with override_subscribers():
            yield jobs

    def test_the_back_end_is_the_only_public_name():
        assert import_string(BACKEND.replace("ManagerBackend", "__all__")) == ["ManagerBackend"]

    @pytest.mark.parametrize(
        ("function", "subscriber"),
        [("write", "tasks.default.mail"), ("write_async", "tasks.default.mail.async")],
    )
    def test_a_task_keeps_its_name_its_data_its_subscriber_and_its_partition(jobs, function, subscriber):
        path = f"tests.task_backend.jobs.{function}"

        getattr(jobs, function).using(queue_name="mail").enqueue(text="a")

        stored = Delivery.objects.select_related("event").get()
        assert (stored.event.name, stored.subscriber) == (f"django.tasks:{path}", subscriber)
        assert stored.partition_label == path
        assert stored.event.data == {
            "task": path,
            "args": [],
            "kwargs": {"text": "a"},
            "backend": "default",
            "queue": "mail",
            "is_async": function == "write_async",
            "run_after": None,
        }
        drain()
        assert Note.objects.get().text == "a"
