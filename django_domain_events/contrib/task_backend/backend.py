"""Enqueues a task as a row with a reserved name, and one delivery. Importing this needs no loaded apps."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from inspect import iscoroutinefunction
from typing import Any, ParamSpec, TypeVar

from django.apps import apps
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import transaction
from django.tasks import Task, TaskResult
from django.tasks.backends.base import BaseTaskBackend
from django.tasks.exceptions import InvalidTask
from django.tasks.signals import task_enqueued

from django_domain_events.conf import Settings, get_settings
from django_domain_events.contrib.task_backend.stored import find_task, ready_result, to_stored
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import TASK_PREFIX
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.durations import parse_after
from django_domain_events.exceptions import InvalidDuration

_P = ParamSpec("_P")
_R = TypeVar("_R")


class ManagerBackend(BaseTaskBackend):
    """Stores a task in the caller's transaction, for `run_event_manager` to run."""

    supports_defer = True
    supports_async_task = True

    def __init__(self, alias: str, params: dict[str, Any]) -> None:
        super().__init__(alias, params)
        if isinstance(queue := params.get("QUEUES"), str):
            self.queues = {queue}
        if not isinstance(self.options, Mapping):
            raise ImproperlyConfigured(f"TASKS[{alias!r}]['OPTIONS'] must be a dict of subscriber options.")
        self.options = {str(option).lower(): value for option, value in self.options.items()}
        self.supports_async_task = not self.options.get("atomic")

    def validate_task(self, task: "Task[..., Any]") -> None:
        if self.options.get("atomic") and iscoroutinefunction(task.func):
            raise InvalidTask(
                f"{task.module_path} is async, so it cannot run on TASKS[{self.alias!r}], which is atomic. "
                "Make it a plain function, or give it another backend."
            )
        super().validate_task(task)
        if task.run_after is not None:
            try:
                parse_after(task.run_after)
            except InvalidDuration as error:
                raise InvalidTask(f"Invalid run_after: {error}") from None

    def enqueue(self, task: "Task[_P, _R]", args: Any, kwargs: Any) -> "TaskResult[_P, _R]":
        """Raises InvalidTask, TypeError or InvalidEvent, before anything is written."""
        if not apps.is_installed("django_domain_events"):
            raise ImproperlyConfigured('ManagerBackend needs "django_domain_events" in INSTALLED_APPS.')
        # Imported here, because they import the models, and a models module may define a task.
        from django_domain_events.backends import database
        from django_domain_events.contrib.task_backend.subscribers import subscriber_of
        from django_domain_events.publishing.reserved import publish_reserved

        self.validate_task(task)
        if find_task(task.module_path) is None:
            raise InvalidTask(
                f"A manager could not find {task.module_path}, because importing that path gives no task. "
                "Put @task above the function's other decorators, in a module other than __main__."
            )
        stored = to_stored(task, self.alias, args, kwargs)
        if get_registry().subscriber(subscriber_of(stored)) is None:
            raise ImproperlyConfigured(
                f"No manager would run {task.module_path}. Add {task.queue_name!r} to "
                f"TASKS[{self.alias!r}]['QUEUES']."
            )
        # Eager mode runs the task at the commit, which must not come before task_enqueued.
        with transaction.atomic(database().alias) if get_settings().eager else nullcontext():
            row = publish_reserved(TASK_PREFIX + task.module_path, stored, after=task.run_after)
            result = ready_result(task, stored, row.uuid, row.published_at)
            task_enqueued.send_robust(type(self), task_result=result)
        return result

    def check(self, **kwargs: Any) -> list[checks.CheckMessage]:
        problems, setting = [], f"TASKS[{self.alias!r}]"
        if not self.queues:
            text = f"{setting}['QUEUES'] is empty, but a manager must know each queue in advance."
            problems.append(("E013", text, 'List the queues, or leave QUEUES out for only "default".'))
        if str(self.options.get("runner")).strip().lower() == "tasks":
            text = f"{setting}['OPTIONS'] has runner=\"tasks\", which would enqueue each task again."
            problems.append(("E009", text, "Remove the option."))
        return [checks.Error(text, hint=hint, id=f"domain_events.{id}") for id, text, hint in problems]

    def _domain_events_subscribers(self, settings: Settings) -> Iterator[Subscriber]:
        """`task_settings` tells this class from other packages' back ends by this name."""
        from django_domain_events.contrib.task_backend.subscribers import make_subscribers

        return make_subscribers(self.alias, self.queues, self.options, settings)
