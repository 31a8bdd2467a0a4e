"""The TENANCY for django-tenants."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connections
from django.db.models import BooleanField, Model
from django.db.models.expressions import RawSQL

from django_domain_events.exceptions import DomainEventsError, InvalidEvent
from django_domain_events.operations.tenant_schemas import public_schema, tenants_alias

__all__ = ["SchemaTenancy"]


class SchemaTenancy:
    """A tenant is its `schema_name`, and the public schema is no tenant."""

    def __init__(self) -> None:
        if not apps.is_installed("django_tenants"):
            raise ImproperlyConfigured('SchemaTenancy needs "django_tenants" in INSTALLED_APPS.')

    def current(self) -> str | None:
        return _tenant_of(_connection().schema_name)

    def key(self, instance: Model) -> str | None:
        model = _tenant_model()
        if not isinstance(instance, model):
            raise InvalidEvent(f"A tenant must be a {model._meta.label}, not a {instance._meta.label}.")
        return _tenant_of(instance.schema_name)

    @contextmanager
    def activate(self, tenant: str | None) -> Iterator[None]:
        """Raises DomainEventsError if the tenant's row or schema does not exist."""
        connection = _connection()
        previous = connection.tenant, connection.include_public_schema
        try:
            connection.set_schema_to_public()
            if tenant is not None and tenant != public_schema():
                connection.set_tenant(_find_tenant(tenant))
            yield
        finally:
            connection.set_tenant(*previous)


def _find_tenant(schema: str) -> Model:
    # PostgreSQL skips a missing schema in the search path, and would use the public schema's tables instead.
    has_schema = RawSQL("EXISTS (SELECT FROM pg_namespace WHERE nspname = %s)", [schema], BooleanField())
    model = _tenant_model()
    rows = model._base_manager.using(tenants_alias()).filter(schema_name=schema)
    row: Model | None = rows.filter(has_schema).first()
    if row is None:
        missing = "schema" if rows.exists() else f"{model._meta.label} row"
        raise DomainEventsError(
            f"The tenant {schema!r} has no {missing}. If it was deleted, discard its deliveries."
        )
    return row


def _tenant_of(schema: str) -> str | None:
    return None if schema == public_schema() else schema


def _tenant_model() -> Any:
    return apps.get_model(settings.TENANT_MODEL)  # type: ignore[misc]


def _connection() -> Any:
    return connections[tenants_alias()]
