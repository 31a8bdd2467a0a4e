"""Finds copies of this app's tables in the schemas of django-tenants.

A tenant's schema comes before the public one in the search path. So what that tenant publishes goes to the
copies, which no manager reads.
"""

from django.apps import apps
from django.conf import settings
from django.db import DEFAULT_DB_ALIAS

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import EVENTS


def has_tenant_schemas(alias: str) -> bool:
    return apps.is_installed("django_tenants") and alias == tenants_alias()


def tenants_alias() -> str:
    return getattr(settings, "TENANT_DB_ALIAS", DEFAULT_DB_ALIAS)


def public_schema() -> str:
    return getattr(settings, "PUBLIC_SCHEMA_NAME", "public")


def schemas_with_copies(db: Backend) -> list[str]:
    if not has_tenant_schemas(db.alias):
        return []
    sql = "SELECT schemaname FROM pg_tables WHERE tablename = %s AND schemaname <> %s"
    if not (schemas := [schema for (schema,) in db.execute(sql, [EVENTS, public_schema()])]):
        return []
    # A schema that is no tenant's may be another project's, or a backup.
    model = apps.get_model(settings.TENANT_MODEL)  # type: ignore[misc]
    tenants = model._base_manager.using(db.alias)
    return sorted(tenants.filter(schema_name__in=schemas).values_list("schema_name", flat=True))
