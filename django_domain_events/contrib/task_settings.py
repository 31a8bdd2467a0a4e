"""Finds this app's back ends in the TASKS setting. It imports nothing for a project with Django's own."""

from collections.abc import Iterator

from django.conf import settings
from django.utils.module_loading import import_string

from django_domain_events.conf import Settings
from django_domain_events.declarations.subscribers.subscriber import Subscriber


def task_subscribers(app_settings: Settings) -> Iterator[Subscriber]:
    """Raises ImproperlyConfigured for bad OPTIONS, and before Django 6."""
    aliases = getattr(settings, "TASKS", None)
    # Before Django 6 the name is free, and a project may use it for something else.
    for alias, params in aliases.items() if isinstance(aliases, dict) else ():
        path = params.get("BACKEND") if isinstance(params, dict) else None
        if not isinstance(path, str) or path.startswith("django.tasks."):
            continue
        try:
            # Any other path may name a subclass.
            backend_class = import_string(path)
        except Exception:
            if path.startswith("django_domain_events."):
                raise
            # Django reports a back end that does not load.
            continue
        if hasattr(backend_class, "_domain_events_subscribers"):
            yield from backend_class(alias, params)._domain_events_subscribers(app_settings)
