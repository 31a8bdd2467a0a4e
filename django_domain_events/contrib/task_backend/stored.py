"""How a task is stored, and how its function is found again."""

import json
from datetime import datetime
from importlib import import_module
from inspect import iscoroutinefunction
from typing import Any, ParamSpec, TypedDict, TypeVar

from django.tasks import Task, TaskResult, TaskResultStatus
from django.utils.json import normalize_json

from django_domain_events.declarations.names import TASK_PREFIX

_P = ParamSpec("_P")
_R = TypeVar("_R")

#: Matches the name of every stored task, which ends with the path of its function.
ALL_TASKS = f"{TASK_PREFIX}*"


class StoredTask(TypedDict):
    """The data of a task's row. Rows outlive a release, so these keys never change."""

    task: str
    args: list[Any]
    kwargs: dict[str, Any]
    backend: str
    queue: str
    is_async: bool
    run_after: str | None


def to_stored(task: "Task[..., Any]", alias: str, args: Any, kwargs: Any) -> StoredTask:
    """Raises TypeError for an argument that is not JSON, as Django's own back ends do."""
    # The round trip turns a dict's keys into text, as django.tasks documents.
    args, kwargs = json.loads(json.dumps(normalize_json([args, kwargs])))
    return StoredTask(
        task=task.module_path,
        args=args,
        kwargs=kwargs,
        backend=alias,
        queue=task.queue_name,
        is_async=iscoroutinefunction(task.func),
        run_after=task.run_after.isoformat() if task.run_after else None,
    )


def find_task(path: str) -> "Task[..., Any] | None":
    """None if this code has no task at the path. Raises what importing a broken module raises."""
    module_name, _, name = path.rpartition(".")
    # Each process has another __main__, and importing a package's __main__ would run a program.
    if not all(part and part != "__main__" for part in module_name.split(".")):
        return None
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        if f"{module_name}.".startswith(f"{error.name}."):
            return None
        raise
    found = getattr(module, name, None)
    return found if isinstance(found, Task) else None


def ready_result(
    task: "Task[_P, _R]", stored: StoredTask, id: object, enqueued_at: datetime
) -> "TaskResult[_P, _R]":
    return TaskResult(
        task=task,
        id=str(id),
        status=TaskResultStatus.READY,
        enqueued_at=enqueued_at,
        started_at=None,
        finished_at=None,
        last_attempted_at=None,
        args=stored["args"],
        kwargs=stored["kwargs"],
        backend=stored["backend"],
        errors=[],
        worker_ids=[],
    )
