"""runner="celery". Imported at start-up, which registers the task, when a subscriber asks for it."""

from functools import partial
from typing import Any

from billiard.process import current_process
from celery import current_app, shared_task

from django_domain_events.conf import get_settings
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.publishing.commit import finish_groups
from django_domain_events.queue.messages import TaskMessage
from django_domain_events.runners.remote import Send
from django_domain_events.runners.remote_worker import run_message

__all__: list[str] = []

_TASK = "django_domain_events.deliver"


# The database brings a lost delivery back, so Celery need not acknowledge late or keep results.
@shared_task(name=_TASK, ignore_result=True, acks_late=False)  # type: ignore[untyped-decorator]
def _deliver(*message: Any) -> None:
    in_prefork_child = current_process().name != "MainProcess"
    run_message(TaskMessage(*message), may_exit=in_prefork_child, finish_groups=finish_groups)


def _send(task: Any, subscriber: Subscriber, message: TaskMessage) -> None:
    # A handler that holds the GIL stops our watchdog thread, so Celery's hard time limit is the fallback.
    # That limit must allow for set_timeout(), which can go up to MAX_TIMEOUT.
    limit = get_settings().max_timeout + 5
    options = {} if subscriber.queue == "default" else {"queue": subscriber.queue}
    # Set the soft limit too. Celery refuses a project's soft limit that is longer than this hard limit, and a
    # shorter one would interrupt the handler before its own timeout.
    task.apply_async(tuple(message), retry=False, time_limit=limit, soft_time_limit=limit, **options)


def make_sender() -> Send:
    """Call this in the main thread.

    In another thread, Celery's current app may be a blank one with no broker.
    """
    return partial(_send, current_app.tasks[_TASK])
