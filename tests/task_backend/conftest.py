import django
import pytest

from django_domain_events.testing import override_subscribers

BACKEND = "django_domain_events.contrib.task_backend.ManagerBackend"

# Left out and not skipped, because CI allows no skips. The tox environments of Django 6 run them.
collect_ignore = ["test_before_django_6.py"] if django.VERSION >= (6, 0) else ["test_tasks.py"]


@pytest.fixture
def configure(settings):
    """Sets TASKS["default"] to our back end with these OPTIONS, and adds any other aliases."""

    def configure(queues=("default", "mail"), aliases=None, **options):
        default = {"BACKEND": BACKEND, "QUEUES": queues, "OPTIONS": options}
        others = {alias: {"BACKEND": BACKEND, **params} for alias, params in (aliases or {}).items()}
        settings.TASKS = {"default": default, **others}

    with override_subscribers():
        yield configure
