import os
import sys
from contextlib import suppress
from types import ModuleType

from django.apps import AppConfig
from django.core.exceptions import ImproperlyConfigured
from django.db.models.signals import post_migrate, pre_migrate
from django.utils.translation import gettext_lazy as _

from django_domain_events.contrib import metrics_port, orm_caches
from django_domain_events.contrib.task_settings import task_subscribers
from django_domain_events.declarations.registry import subscribers_from_settings

# Not in ready(), because an app that is listed earlier may enqueue a task in its own.
subscribers_from_settings.append(task_subscribers)


class DomainEventsConfig(AppConfig):
    name = "django_domain_events"
    label = "domain_events"
    verbose_name = _("Domain events")
    default_auto_field = "django.db.models.BigAutoField"

    def __init__(self, app_name: str, app_module: ModuleType | None) -> None:
        super().__init__(app_name, app_module)
        # In ready() this would be too late for the apps that are listed before this one.
        orm_caches.exclude_app(self.label)
        if metrics_port.is_configured() and _runs_beside_a_supervisor():
            metrics_port.leave_closed()

    def ready(self) -> None:
        from django_domain_events import checks  # noqa: F401
        from django_domain_events.backends.mysql_connector import mend_schema_editor
        from django_domain_events.declarations.discovery import discover
        from django_domain_events.handling import publisher, reporting
        from django_domain_events.models.unicode_text import convert_unmigrated_tables
        from django_domain_events.publishing import api, migrating

        publisher.publish_value = api.publish_value
        pre_migrate.connect(mend_schema_editor, sender=self)
        post_migrate.connect(convert_unmigrated_tables, sender=self)
        pre_migrate.connect(migrating.on_pre_migrate, sender=self)
        post_migrate.connect(migrating.on_post_migrate, sender=self)
        reporting.logger.addFilter(reporting.escape_traceback)
        discover()
        self._load_integrations()

    def _load_integrations(self) -> None:
        """Register the tasks of the remote runners that are in use. System checks explain a failure."""
        from django_domain_events.contrib.senders import load_integration
        from django_domain_events.declarations.discovery import get_registry

        with suppress(ImproperlyConfigured):
            for runner in {subscriber.runner for subscriber in get_registry().subscribers} - {"manager"}:
                with suppress(Exception):
                    load_integration(runner)


def _runs_beside_a_supervisor() -> bool:
    """Whether this process is a worker, or a `domain_events` command such as a liveness probe."""
    from django_domain_events.manager.protocol import WORKER_VARIABLE

    return WORKER_VARIABLE in os.environ or sys.argv[1:2] == ["domain_events"]
