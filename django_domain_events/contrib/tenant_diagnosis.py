"""Finds what is wrong with this app's settings beside django-tenants, for the system checks."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from django.apps import AppConfig, apps
from django.conf import settings

from django_domain_events.conf import SettingProblem as Problem
from django_domain_events.operations.tenant_schemas import public_schema


class _AppList(NamedTuple):
    #: As the settings spell it.
    name: str
    entries: Sequence[str]

    def has(self, config: AppConfig) -> bool:
        return config.name in self.entries or f"{config.__module__}.{type(config).__name__}" in self.entries


def app_list_problems() -> Iterator[Problem]:
    for config in apps.get_app_configs():
        if config.label in ("domain_events", "domain_events_webhooks"):
            yield from _problems_of(config)


def _problems_of(config: AppConfig) -> Iterator[Problem]:
    shared, for_tenants = _app_lists(settings)
    if names := " and ".join(one.name for one in for_tenants if one.has(config)):
        text = (
            f"{config.name} is in {names}, so each tenant gets tables of its own. Managers read only "
            "the public schema, and would deliver nothing that a tenant publishes."
        )
        clean_up = (
            "`manage.py domain_events status` names the tenants to clean up"
            if config.label == "domain_events"
            else f"drop the tables {config.label}_* in each tenant's schema"
        )
        yield Problem("W008", text, f"Remove it from {names}. Then {clean_up}.")
    if not shared.has(config):
        text = f"{config.name} is not in {shared.name}, so the public schema gets none of its tables."
        hint = (
            f"Add it to {shared.name}, and migrate. If that makes no tables, its migrations are already on "
            f"record: run `manage.py migrate_schemas --shared --fake {config.label} zero`, and migrate again."
        )
        yield Problem("W009", text, hint)


def missing_tenancy() -> Problem:
    text = (
        "django-tenants is installed, but DOMAIN_EVENTS has no TENANCY. So handlers start in the public "
        "schema, and all tenants share batches, keys, timelines and the admin's pages."
    )
    hint = 'Set DOMAIN_EVENTS["TENANCY"] to "django_domain_events.contrib.tenants.SchemaTenancy".'
    return Problem("W010", text, hint)


def _app_lists(given: Any) -> tuple[_AppList, list[_AppList]]:
    """The public schema's list in these settings, and the tenants' lists."""
    if not getattr(given, "HAS_MULTI_TYPE_TENANTS", False):
        return _AppList("SHARED_APPS", given.SHARED_APPS), [_AppList("TENANT_APPS", given.TENANT_APPS)]
    by_type = {
        name: _AppList(f"TENANT_TYPES[{name!r}]['APPS']", options["APPS"])
        for name, options in given.TENANT_TYPES.items()
    }
    shared = by_type.pop(public_schema())
    return shared, list(by_type.values())
