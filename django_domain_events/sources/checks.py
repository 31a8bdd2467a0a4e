"""The system check of sources. Only a project that imports them has it."""

from typing import Any

from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router

from django_domain_events.declarations.registry import current_registry
from django_domain_events.sources.base import Source
from django_domain_events.sources.rows import database_for

_ID = "E014"
_HINT = (
    "An event commits with its row only in that row's database. "
    "Let the app domain_events migrate there, and run a manager with --database."
)


@checks.register("domain_events")
def check_source_databases(**kwargs: Any) -> list[checks.CheckMessage]:
    errors: list[checks.CheckMessage] = []
    for source in current_registry().sources:
        if not isinstance(source, Source) or source.model is None:
            continue
        alias = router.db_for_write(source.model)
        # Settings with no database at all are usual while an image is built.
        if connections.settings.get(alias, {}).get("ENGINE") == "django.db.backends.dummy":
            continue
        try:
            database_for(source.label, alias)
        except ImproperlyConfigured as error:
            errors.append(checks.Error(str(error), hint=_HINT, obj=source.model, id=f"domain_events.{_ID}"))
    return errors
