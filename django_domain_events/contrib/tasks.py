"""runner="tasks", through django.tasks on Django 6. Imported at start-up when a subscriber asks for it."""

from typing import Any

from django.tasks import task

from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.publishing.commit import finish_groups
from django_domain_events.queue.messages import TaskMessage
from django_domain_events.runners.remote import Send
from django_domain_events.runners.remote_worker import run_message

__all__: list[str] = []

# A task is checked against its backend's queues when it is defined, and "default" may not be one of them.
_A_QUEUE = next((one.queue for one in get_registry().subscribers if one.runner == "tasks"), "default")


@task(queue_name=_A_QUEUE)
def deliver(*message: Any) -> None:
    # django.tasks does not promise to replace a worker that exits, so this one must not exit.
    run_message(TaskMessage(*message), may_exit=False, finish_groups=finish_groups)


def _send(subscriber: Subscriber, message: TaskMessage) -> None:
    deliver.using(queue_name=subscriber.queue).enqueue(*message)


def make_sender() -> Send:
    return _send
