"""A back end for `django.tasks` whose worker is the event manager."""

import django
from django.core.exceptions import ImproperlyConfigured

if django.VERSION < (6, 0):
    raise ImproperlyConfigured(
        f"ManagerBackend needs django.tasks, which Django {django.get_version()} does not have. "
        "Upgrade to Django 6.0 or later, or name another BACKEND in TASKS."
    )

from django_domain_events.contrib.task_backend.backend import ManagerBackend

__all__ = ["ManagerBackend"]
