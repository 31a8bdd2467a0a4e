"""The model that a source is about, its database, and its stored rows."""

from collections.abc import Sequence
from typing import Any

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, router
from django.db.models import Model

from django_domain_events.backends import Backend, database
from django_domain_events.conf import must_be
from django_domain_events.models import Event
from django_domain_events.text import did_you_mean


def read_model(model: object) -> type[Model]:
    """A model class, or its label. Raises ValueError."""
    if isinstance(model, str):
        try:
            model = apps.get_model(model.strip())
        except (LookupError, ValueError):
            hint = did_you_mean(str(model), [one._meta.label for one in apps.get_models()])
            raise ValueError(f'{model!r} is not the "app_label.Model" of an installed model.{hint}') from None
    if not (isinstance(model, type) and issubclass(model, Model)) or model is Model:
        raise must_be("the model", 'a model class, or a label such as "shop.Order"', model)
    meta = model._meta
    if meta.abstract:
        raise ValueError(f"{model.__name__} is abstract. Add one decorator for each model that inherits it.")
    if meta.swapped:
        raise ValueError(f"{meta.label} has been swapped for {meta.swapped}. Give that model.")
    if meta.auto_created:
        raise ValueError(
            f"{meta.label} is written in bulk by its relation. "
            "Use publish_on_signal(m2m_changed, sender=...), which is sent in a transaction."
        )
    if meta.app_label == Event._meta.app_label:
        raise ValueError(f"{meta.label} is written in bulk. Use the signals in django_domain_events.signals.")
    return model


def database_for(source_label: str, alias: str) -> Backend:
    """Raises ImproperlyConfigured if events cannot be stored there."""
    # Ask the routers about other aliases only. django-tenants' answer depends on the current schema.
    if alias != router.db_for_write(Event) and not router.allow_migrate_model(alias, Event):
        raise ImproperlyConfigured(
            f"Source {source_label} publishes to the database {alias!r}, "
            "but a router keeps the tables of the app domain_events out of it."
        )
    return database(alias)


def lock_row(instance: Any, table: Any, names: Sequence[str], alias: str) -> dict[str, Any] | None:
    """Lock the instance's row in the table of the model `table`, and read these fields. None if it is gone.

    At REPEATABLE READ on MySQL, a read without a lock could return an older version than was written.
    """
    for values in _locked(table, alias).filter(pk=instance._get_pk_val(table._meta)).values_list(*names):
        return dict(zip(names, values, strict=True))
    return None


def load_child(model: Any, relative: Any, alias: str) -> Model | None:
    """The instance of `model` that shares a parent's row with `relative`, if there is one."""
    parent = next(one for one in model._meta.get_parent_list() if isinstance(relative, one))._meta
    # A base manager may join a nullable relation, which PostgreSQL refuses to lock.
    rows = _locked(model, alias).select_related(None).filter(**{parent.pk.name: relative._get_pk_val(parent)})
    return next(iter(rows), None)


def are_equal(one: Any, other: Any) -> bool:
    """`==`, except that True is not 1 and False is not 0, as in a JSON column."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(are_equal(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(are_equal, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def _locked(model: Any, alias: str) -> Any:
    # An UPDATE on PostgreSQL does not hold up inserts that refer to the row, and neither must this.
    no_key = connections[alias].features.has_select_for_no_key_update
    return model._base_manager.using(alias).order_by().select_for_update(no_key=no_key)
