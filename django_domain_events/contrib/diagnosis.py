"""Finds what is wrong with a project's use of the integrations, for the system checks.

It imports none of them that the project does not use.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import django
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.urls import URLResolver, get_resolver

from django_domain_events.conf import SettingProblem as Problem
from django_domain_events.contrib.senders import load_integration
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.failures import describe_error
from django_domain_events.text import did_you_mean

_NAMES_SHOWN = 3
_BACKENDS_WITHOUT_A_WORKER = {
    "django.tasks.backends.dummy.DummyBackend": "never runs a task",
    "django.tasks.backends.immediate.ImmediateBackend": "runs each task inside the manager, holding it up",
}


def missing_extra(user: str, package: str, extra: str) -> Problem:
    hint = f"Install this app with its [{extra}] extra, or run: pip install {package}"
    return Problem("E007", f"{user} needs {package}, which is not installed.", hint)


def runner_problems(subscribers: Sequence[Subscriber]) -> Iterator[Problem]:
    for runner, find_problems in (("celery", _celery_problems), ("tasks", _tasks_problems)):
        if users := [one for one in subscribers if one.runner == runner]:
            yield from list(find_problems(users)) or _loading_problems(runner)


def metrics_view_problems() -> Iterator[Problem]:
    patterns = get_resolver().url_patterns if getattr(settings, "ROOT_URLCONF", None) else []
    # If the project uses MetricsView, loading the URLconf has imported its module.
    if not (prometheus := sys.modules.get("django_domain_events.contrib.prometheus")):
        return
    for route, callback in _views(patterns):
        if not issubclass(getattr(callback, "view_class", object), prometheus.MetricsView):
            continue
        view, name = callback.view_class(**callback.view_initkwargs), f"The MetricsView at {route!r}"
        if not find_spec("prometheus_client"):
            yield missing_extra(name, "prometheus-client", "prometheus")
        if option_error := view._option_error():
            yield Problem(
                "E010", f"{name} serves nobody: {option_error}", "Correct the options of its as_view()."
            )
        elif view._lacks_token_and_allow():
            hint = "Give as_view() a token= that is not empty, or an allow= function."
            yield Problem("W006", f"{name} serves nobody, since it has no token and no allow.", hint)


def _celery_problems(subscribers: list[Subscriber]) -> Iterator[Problem]:
    who = f'runner="celery" ({_listed(subscribers)})'
    if not find_spec("celery"):
        yield missing_extra(who, "celery", "celery")
    # Celery makes up an app of this name when the project has loaded none.
    elif (app := import_module("celery").current_app).main == "default" and not app.conf.broker_url:
        hint = "Create it in the project's celery.py, and import that in the project's __init__.py."
        yield Problem("E009", f"{who} has no Celery app to send with.", hint)


def _loading_problems(runner: str) -> Iterator[Problem]:
    """Report why a runner does not load.

    AppConfig.ready() suppresses that error, and leaves it to this check.
    """
    try:
        load_integration(runner)
    except Exception as error:
        text = f'runner="{runner}" cannot be loaded: {describe_error(error).summary}'
        yield Problem("E009", text, "Correct its installation or its settings.")


def _tasks_problems(subscribers: list[Subscriber]) -> Iterator[Problem]:
    who = f'runner="tasks" ({_listed(subscribers)})'
    if django.VERSION < (6, 0):
        text = f"{who} needs django.tasks, which Django {django.get_version()} does not have."
        yield Problem("E008", text, 'Upgrade to Django 6.0 or later, or use runner="manager".')
        return
    try:
        backend = import_module("django.tasks").task_backends["default"]
    except ImproperlyConfigured as error:
        yield Problem("E009", f"{who} has no backend: {error}", "Correct TASKS['default'].")
        return
    if hasattr(backend, "_domain_events_subscribers"):
        text = f"{who} would send to TASKS['default'], whose worker is the manager itself."
        yield Problem("E009", text, 'Remove runner="tasks", since the manager already runs both.')
        return
    kind = type(backend)
    if fault := _BACKENDS_WITHOUT_A_WORKER.get(f"{kind.__module__}.{kind.__qualname__}"):
        hint = "Set TASKS['default'] to a backend that has a worker, such as django-tasks-db."
        yield Problem("W005", f"{who} uses {kind.__name__}, which {fault}.", hint)
    # A backend with no list of queues takes any.
    for queue in sorted({one.queue for one in subscribers} - set(backend.queues)) if backend.queues else ():
        names = _listed([one for one in subscribers if one.queue == queue])
        text = f'runner="tasks" ({names}) uses the queue {queue!r}, which the backend does not have.'
        yield Problem(
            "E009", text, f"Add it to TASKS['default']['QUEUES'].{did_you_mean(queue, backend.queues)}"
        )


def _views(patterns: Iterable[Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for entry in patterns:
        if isinstance(entry, URLResolver):
            yield from _views(entry.url_patterns, prefix + str(entry.pattern))
        # Django's own check reports an entry that is not a pattern.
        elif hasattr(entry, "callback"):
            yield prefix + str(entry.pattern), entry.callback


def _listed(subscribers: list[Subscriber]) -> str:
    more = len(subscribers) - _NAMES_SHOWN
    return ", ".join(one.name for one in subscribers[:_NAMES_SHOWN]) + (
        f" and {more} more" if more > 0 else ""
    )
