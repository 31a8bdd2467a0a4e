"""The handlers that run tasks, and send Django's signals around them."""

import os
import socket
from datetime import datetime
from traceback import format_exception
from typing import Any, TypeAlias

from asgiref.sync import sync_to_async
from django.tasks import TaskContext, TaskResult, TaskResultStatus
from django.tasks.base import DEFAULT_TASK_PRIORITY, TaskError
from django.tasks.signals import task_finished, task_started
from django.utils import timezone
from django.utils.json import normalize_json

from django_domain_events import DeliveryContext, RetryLater
from django_domain_events.contrib.task_backend.stored import StoredTask, find_task, ready_result
from django_domain_events.handling.attempt import UnknownToThisCode

_Result: TypeAlias = "TaskResult[..., Any]"


def run_task(stored: StoredTask, context: DeliveryContext) -> None:
    """Runs a task of django.tasks."""
    result = _start(stored, context)
    try:
        value = normalize_json(result.task.call(*_arguments(result), **result.kwargs))
    except BaseException as error:
        # Inside the except block, because Django's receiver logs the current exception.
        _finish(result, error=error)
        raise
    _finish(result, value)


async def run_async_task(stored: StoredTask, context: DeliveryContext) -> None:
    """Runs an async task of django.tasks."""
    # On a thread, because importing the task's module and calling receivers may block or query.
    result = await sync_to_async(_start)(stored, context)
    try:
        value = normalize_json(await result.task.acall(*_arguments(result), **result.kwargs))
    except BaseException as error:
        await sync_to_async(_finish)(result, error=error)
        raise
    await sync_to_async(_finish)(result, value)


def _start(stored: StoredTask, context: DeliveryContext) -> _Result:
    if (declared := find_task(stored["task"])) is None:
        raise UnknownToThisCode(f"{stored['task']} is a task")
    task = declared.using(
        backend=stored["backend"],
        queue_name=stored["queue"],
        priority=DEFAULT_TASK_PRIORITY,
        run_after=datetime.fromisoformat(stored["run_after"]) if stored["run_after"] else None,
    )
    result, now = ready_result(task, stored, context.event_uuid, context.published_at), timezone.now()
    # Django counts attempts by this list. The workers of earlier attempts are not stored.
    workers = [""] * (context.attempt - 1) + [f"{socket.gethostname()}:{os.getpid()}"]
    _update(
        result, status=TaskResultStatus.RUNNING, started_at=now, last_attempted_at=now, worker_ids=workers
    )
    task_started.send_robust(type(task.get_backend()), task_result=result)
    return result


def _arguments(result: _Result) -> list[Any]:
    return [TaskContext(task_result=result), *result.args] if result.task.takes_context else result.args


def _finish(result: _Result, value: Any = None, *, error: BaseException | None = None) -> None:
    if error is None:
        _update(result, status=TaskResultStatus.SUCCESSFUL, finished_at=timezone.now(), _return_value=value)
    elif isinstance(error, RetryLater):
        _update(result, status=TaskResultStatus.READY)
    else:
        path = f"{type(error).__module__}.{type(error).__qualname__}"
        errors = [TaskError(exception_class_path=path, traceback="".join(format_exception(error)))]
        _update(result, status=TaskResultStatus.FAILED, finished_at=timezone.now(), errors=errors)
    task_finished.send_robust(type(result.task.get_backend()), task_result=result)


def _update(result: _Result, **values: Any) -> None:
    """TaskResult is frozen, but Django's back ends change it in place, and receivers may rely on that."""
    for name, value in values.items():
        object.__setattr__(result, name, value)
