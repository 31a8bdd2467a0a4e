"""With django-tenants, events live in the public schema. Anything else is reported, with its fix."""

import json
from contextlib import closing
from importlib import import_module
from itertools import product

import pytest
from django.conf import settings
from django.db import connection, connections

from django_domain_events import RetryPolicy
from tests.ecosystem.tenant_site import handlers
from tests.support import celery_worker
from tests.support.servers import Redis
from tests.support.waiting import wait_until
from tests.testapp.models import Note

pytestmark = [pytest.mark.ecosystem, pytest.mark.only_on("postgresql")]

APP = "django_domain_events"
WITH_TENANCY = {"TENANCY": f"{APP}.contrib.tenants.SchemaTenancy"}
SHARED = ["django_tenants", "tests.ecosystem.tenant_site", "django.contrib.contenttypes"]
ADMIN = [f"django.contrib.{name}" for name in ("admin", "auth", "messages", "sessions")]


@pytest.fixture
def site(project):
    """A project on an empty database of its own."""
    name = f"{connection.settings_dict['NAME']}_tenants"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
    database = {**connection.settings_dict, "NAME": name, "ENGINE": "django_tenants.postgresql_backend"}
    project.settings |= {
        "DATABASES": {"default": database},
        "DATABASE_ROUTERS": ["django_tenants.routers.TenantSyncRouter"],
        "TENANT_MODEL": "tenant_site.Tenant",
        "TENANT_DOMAIN_MODEL": "tenant_site.Domain",
    }
    yield project
    project.close()
    with connection.cursor() as cursor:
        cursor.execute(f"DROP DATABASE {name} WITH (FORCE)")


def list_apps(site, *, shared=(), tenant=()):
    shared, tenant = [*SHARED, *shared], ["tests.testapp", *tenant]
    installed = list(dict.fromkeys(shared + tenant))
    site.settings |= {"SHARED_APPS": shared, "TENANT_APPS": tenant, "INSTALLED_APPS": installed}


def do(site, steps):
    code = f"import django; django.setup(); from tests.ecosystem.tenant_site.steps import *; {steps}"
    process = site.start("-c", code)
    assert process.wait(120) == 0, process.output


def add_note(data):
    Note.objects.create(text=data["text"])


def has_work(site):
    database = type(connections["default"])(site.settings["DATABASES"]["default"])
    with closing(database), database.cursor() as cursor:
        cursor.execute("SELECT EXISTS (SELECT FROM domain_events_delivery WHERE finished_at IS NULL)")
        return cursor.fetchone()[0]


def test_with_one_setting_every_kind_of_handler_runs_in_its_tenants_schema_and_tenants_never_mix(
    site, monkeypatch
):
    list_apps(site, shared=[APP, *ADMIN])
    site.settings |= {
        "DOMAIN_EVENTS": WITH_TENANCY,
        "TENANT_LIMIT_SET_CALLS": True,
        "ROOT_URLCONF": "tests.ecosystem.tenant_site.urls",
        "ALLOWED_HOSTS": [".test"],
        "MIDDLEWARE": ["django_tenants.middleware.main.TenantMainMiddleware", *settings.MIDDLEWARE],
    }
    once = RetryPolicy(max_attempts=1)
    for kind, runner in product(("plain", "atomic", "awaiting", "batch"), ("manager", "celery")):
        options = {"atomic": kind == "atomic", "batch": kind == "batch", "runner": runner, "retry": once}
        site.subscribe(f"{kind}.{runner}", "order", handler=getattr(handlers, kind), **options)
    site.subscribe("upkeep", "upkeep", handler=handlers.for_no_tenant, retry=once)
    site.declarations.append((import_module, [celery_worker.APP], {}))

    with Redis(durable=False) as broker:
        monkeypatch.setenv("TEST_BROKER_URL", broker.url)
        do(site, "create_tenants(); place_orders(1, 2); publish_for_nobody()")
        worker = site.start(*celery_worker.WORKER, "--concurrency=1")
        manager = site.command("run_event_manager", "--threads", "1")
        wait_until(
            lambda: not has_work(site), "the deliveries", explain=lambda: manager.output + worker.output
        )
        assert manager.stop() == 0
        worker.kill_group()

    assert "domain_events.W" not in manager.output
    assert "copies" not in manager.output
    do(
        site,
        "expect_the_orders_to_be_handled(acme=2, globex=2); visit_the_admin(); sign_up_in_an_async_view();"
        "place_an_order_eagerly(); drain_as_a_test_case_does();"
        "expect_the_orders_to_be_handled(acme=3, globex=5); catch_a_handler_that_is_not_idempotent()",
    )


def test_as_a_tenant_app_it_is_refused_and_the_leftover_tables_are_named_until_they_are_dropped(site):
    list_apps(site, tenant=[APP])
    site.subscribe("plain", handler=add_note)
    do(site, "create_tenants(); publish_in_each_tenant()")

    manager = site.command("run_event_manager")
    assert manager.wait() == 1
    assert "(domain_events.W008) django_domain_events is in TENANT_APPS" in manager.output
    assert "(domain_events.W009) django_domain_events is not in SHARED_APPS" in manager.output
    assert "(domain_events.W010) django-tenants is installed, but" in manager.output

    list_apps(site, shared=[APP], tenant=[APP])
    do(site, "make_the_public_tables()")
    # What the public schema publishes is delivered, so this set-up still starts.
    assert "(domain_events.W008)" in site.once().output

    list_apps(site, shared=[APP])
    site.settings["DOMAIN_EVENTS"] = WITH_TENANCY
    status = site.command("domain_events", "status", "--json")
    assert "never delivered: acme, globex." in site.once().output
    assert status.wait() == 0, status.output
    problem = json.loads(status.output)["problems"][0]
    assert problem["code"] == "tenant_tables"
    assert "acme, globex" in problem["message"]

    do(site, "drop_copies_as_the_docs_say()")
    site.once()
    do(site, "expect_notes()")


def test_the_check_knows_tenant_types_and_the_path_of_the_apps_config(site):
    config = f"{APP}.apps.DomainEventsConfig"
    list_apps(site, shared=[config])
    site.settings |= {
        "HAS_MULTI_TYPE_TENANTS": True,
        "MULTI_TYPE_DATABASE_FIELD": "type",
        "TENANT_TYPES": {"public": {"APPS": [config]}, "free": {"APPS": []}, "paid": {"APPS": [config]}},
    }

    check = site.command("check", "--tag", "domain_events")

    assert check.wait() == 0
    assert "is in TENANT_TYPES['paid']['APPS'], so" in check.output
    assert "W009" not in check.output
