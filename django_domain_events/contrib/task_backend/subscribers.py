"""The subscribers of one back end: for each queue, one for plain tasks and one for async tasks."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from django_domain_events import Partition, RetryPolicy
from django_domain_events.conf import Settings
from django_domain_events.contrib.task_backend.handlers import run_async_task, run_task
from django_domain_events.contrib.task_backend.stored import ALL_TASKS, StoredTask
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.subscribers.options import read_options, with_defaults
from django_domain_events.declarations.subscribers.subscriber import Subscriber, Subscription

_NOT_FOR_TASKS = ("name", "aliases", "queue", "when", "targets", "batch", "sequential", "backfill")


def subscriber_name(alias: str, queue: str, is_async: bool) -> str:
    return f"tasks.{alias}.{queue}" + (".async" if is_async else "")


def subscriber_of(stored: StoredTask) -> str:
    return subscriber_name(stored["backend"], stored["queue"], stored["is_async"])


def make_subscribers(
    alias: str, queues: Iterable[str], given: Mapping[str, Any], settings: Settings
) -> Iterator[Subscriber]:
    """Raises ImproperlyConfigured."""
    settings = replace(settings, subscriber_defaults={})
    with declaring(f"TASKS[{alias!r}]['OPTIONS']"):
        options = _read_options(given, settings)
    with declaring(f"TASKS[{alias!r}]['QUEUES']"):
        queues = sorted(read_name(queue, "a queue") for queue in queues)
    for queue in queues:
        for handler, is_async in ((run_task, False), (run_async_task, True)):
            name = subscriber_name(alias, queue, is_async)
            own = {**options, "name": name, "queue": queue, "when": _takes_tasks_of(name)}
            if is_async:
                # An atomic back end refuses async tasks. Any from before then fail with that reason.
                own["atomic"] = False
            yield Subscription(handler, (ALL_TASKS,), own, in_test=False).resolve(settings)


def _read_options(given: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    for option in _NOT_FOR_TASKS:
        if option in given:
            raise ValueError(f"{option} does not apply to tasks. Remove it.")
    defaults: dict[str, Any] = {
        "timeout": settings.max_timeout,
        "retry": RetryPolicy(max_attempts=1),
        "partition": Partition(),
    }
    options = defaults | read_options(given)
    if (partition := options["partition"]) and partition.by is None:
        # A key's deliveries must share a partition, so a key takes the function's place.
        key = options.get("ordered_by") or options.get("dedupe_by") or "task"
        options["partition"] = partition._with_key(key)
    return with_defaults(options, {}, settings)


def _takes_tasks_of(name: str) -> Callable[[StoredTask], bool]:
    def is_on_its_queue(stored: StoredTask) -> bool:
        return subscriber_of(stored) == name

    return is_on_its_queue
