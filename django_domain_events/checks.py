"""System checks. None of them queries a database."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from django.apps import apps
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router
from django.utils.module_loading import import_string

from django_domain_events import backends
from django_domain_events.conf import SettingProblem, read_settings
from django_domain_events.contrib import diagnosis, tenant_diagnosis
from django_domain_events.declarations.close_names import misspelt_subscriptions
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.options import read_defaults
from django_domain_events.declarations.validation import check_registry
from django_domain_events.models.unicode_text import connection_advice
from django_domain_events.operations.tenant_schemas import has_tenant_schemas
from django_domain_events.propagation import load_propagator
from django_domain_events.tenancy import load_tenancy

TAG = "domain_events"


@checks.register(TAG)
def check_settings(**kwargs: Any) -> list[checks.CheckMessage]:
    settings, problems = read_settings()
    messages = _messages(problems)
    try:
        read_defaults(settings)
    except ValueError as error:
        text = f"DOMAIN_EVENTS['SUBSCRIBER_DEFAULTS']: {error}"
        messages.append(
            _message("E004", text, "This setting takes the options of subscribe(), except name and aliases.")
        )
    return messages


@checks.register(TAG)
def check_handler_middleware(**kwargs: Any) -> list[checks.CheckMessage]:
    return _messages(filter(None, map(_middleware_problem, read_settings()[0].handler_middleware)))


@checks.register(TAG)
def check_tenancy(**kwargs: Any) -> list[checks.CheckMessage]:
    if path := read_settings()[0].tenancy:
        return _loading_errors("E011", load_tenancy, path)
    return _messages([tenant_diagnosis.missing_tenancy()]) if apps.is_installed("django_tenants") else []


@checks.register(TAG)
def check_propagators(**kwargs: Any) -> list[checks.CheckMessage]:
    paths = read_settings()[0].propagators
    return [error for path in paths for error in _loading_errors("E012", load_propagator, path)]


@checks.register(TAG)
def check_declarations(**kwargs: Any) -> list[checks.CheckMessage]:
    if check_settings():
        # Subscribers cannot be resolved under bad settings, and check_settings has reported those.
        return []
    try:
        registry = get_registry()
        check_registry(registry)
    except ImproperlyConfigured as error:
        return [_message("E006", str(error), "Correct the declaration, or the setting that it breaks.")]
    return [
        _message(
            "W001",
            f"{subscriber.name} subscribes to {pattern!r}, which matches no declared event.",
            f"Did you mean {match!r}? If the name is right, declare it with declare_event().",
        )
        for subscriber, pattern, match in misspelt_subscriptions(registry)
    ]


@checks.register(TAG)
def check_runners(**kwargs: Any) -> list[checks.CheckMessage]:
    try:
        subscribers = [] if check_settings() else get_registry().subscribers
    except ImproperlyConfigured:
        # check_declarations reports this error.
        return []
    return _messages(diagnosis.runner_problems(subscribers))


@checks.register(TAG, checks.Tags.urls)
def check_metrics_views(**kwargs: Any) -> list[checks.CheckMessage]:
    return _messages(diagnosis.metrics_view_problems())


@checks.register(TAG)
def check_engine(**kwargs: Any) -> list[checks.CheckMessage]:
    alias = _events_alias()
    # Settings with no database at all are usual while an image is built.
    if alias not in connections or connections.settings[alias]["ENGINE"] == "django.db.backends.dummy":
        return []
    return _messages(filter(None, [backends.unsupported_engine(alias)]))


@checks.register(TAG)
def check_routers(**kwargs: Any) -> list[checks.CheckMessage]:
    alias = _events_alias()
    elsewhere = [model._meta.label for model in apps.get_models() if router.db_for_write(model) != alias]
    if not elsewhere:
        return []
    named = ", ".join(elsewhere[:3]) + (f" and {len(elsewhere) - 3} more" if len(elsewhere) > 3 else "")
    text = (
        f"Events are written to the database {alias!r}, but these models are not: {named}. "
        "An event cannot commit or roll back together with their changes."
    )
    hint = "Route the domain_events app to the database of the models that events are about, or pass using=."
    return [_message("W002", text, hint)]


@checks.register(TAG)
def check_tenant_apps(**kwargs: Any) -> list[checks.CheckMessage]:
    return _messages(tenant_diagnosis.app_list_problems()) if has_tenant_schemas(_events_alias()) else []


@checks.register(TAG, deploy=True)
def check_database_options(**kwargs: Any) -> list[checks.CheckMessage]:
    alias = _events_alias()
    if backends.unsupported_engine(alias):
        return []
    text = f"The database {alias!r} is not set up well for the event manager."
    hints = [*backends.database(alias).advice(), *connection_advice(connections[alias])]
    return [_message("W003", text, hint) for hint in hints]


@checks.register(TAG, deploy=True)
def check_eager(**kwargs: Any) -> list[checks.CheckMessage]:
    if not read_settings()[0].eager:
        return []
    text = "DOMAIN_EVENTS['EAGER'] is on, so handlers run inside the publisher's request, with no timeout."
    return [_message("W004", text, "Turn it off in production, and run `manage.py run_event_manager`.")]


def _loading_errors(check_id: str, load: Callable[[str], object], path: str) -> list[checks.CheckMessage]:
    try:
        load(path)
    except ImproperlyConfigured as error:
        return [_message(check_id, str(error), "Correct the path, or the class.")]
    return []


def _middleware_problem(path: str) -> SettingProblem | None:
    entry = f"DOMAIN_EVENTS['HANDLER_MIDDLEWARE'] has {path!r}, which"
    try:
        fault = _why_not_middleware(import_string(path))
    except ImportError as error:
        if (error.name or "").partition(".")[0] == "opentelemetry" and path.startswith(
            "django_domain_events."
        ):
            return diagnosis.missing_extra(
                f"{path}, in HANDLER_MIDDLEWARE,", "opentelemetry-api", "opentelemetry"
            )
        fault = f"cannot be imported: {error}"
    hint = "Give the dotted path of a function or class that takes the context and is a context manager."
    return SettingProblem("E005", f"{entry} {fault}.", hint) if fault else None


def _why_not_middleware(target: Any) -> str | None:
    if not callable(target):
        return "is not callable"
    if inspect.isgeneratorfunction(target):
        return "is a generator that lacks @contextlib.contextmanager"
    if inspect.iscoroutinefunction(target) or inspect.isasyncgenfunction(inspect.unwrap(target)):
        return "is async. Middleware is sync, for async handlers too"
    if inspect.isclass(target) and not hasattr(target, "__enter__"):
        return "is a class without __enter__"
    return None


def _events_alias() -> str:
    return router.db_for_write(apps.get_model("domain_events", "Event"))


def _messages(problems: Iterable[SettingProblem]) -> list[checks.CheckMessage]:
    return [_message(problem.check_id, problem.message, problem.hint) for problem in problems]


def _message(check_id: str, text: str, hint: str) -> checks.CheckMessage:
    kind = checks.Error if check_id.startswith("E") else checks.Warning
    return kind(text, hint=hint, id=f"domain_events.{check_id}")
