"""What the site's people do. Each function runs in a process of its own."""

from collections import Counter

import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from django.test import Client, override_settings
from django_tenants.utils import schema_context, tenant_context

from django_domain_events import InvalidEvent, publish
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery, Event
from django_domain_events.operations.status import read_status
from django_domain_events.testing import assert_subscribes, drain
from tests.ecosystem.tenant_site.models import Domain, Tenant
from tests.support.manual import python_block
from tests.testapp.models import Note

SCHEMAS = ["acme", "globex"]


def create_tenants():
    call_command("migrate_schemas", shared=True, run_syncdb=True, verbosity=0)
    for schema in SCHEMAS:
        tenant = Tenant(schema_name=schema)
        tenant.save(verbosity=0)
        Domain.objects.create(tenant=tenant, domain=f"{schema}.test")


def publish_in_each_tenant():
    for schema in SCHEMAS:
        with schema_context(schema):
            publish("job", {"text": f"for {schema}"})
            with transaction.atomic():
                publish("job", {"text": "rolled back"})
                transaction.set_rollback(True)


def expect_notes():
    for schema in SCHEMAS:
        with schema_context(schema):
            assert [note.text for note in Note.objects.all()] == [f"for {schema}"]
    assert {problem.code for problem in read_status().problems} <= {"no_manager"}


def browser(schema):
    return Client(headers={"host": f"{schema}.test"})


def place_orders(*numbers):
    """Both tenants use the same numbers as idempotency keys, and the same subject."""
    for number in numbers:
        for schema in SCHEMAS:
            for created in (True, False):
                answer = browser(schema).get(f"/order/{number}/").json()
                assert answer == {"created": created, "tenant": schema, "for": schema}
                assert connection.schema_name == schema


def sign_up_in_an_async_view():
    for schema in SCHEMAS:
        assert browser(schema).get("/sign-up/").json() == {"tenant": schema, "found": 1}


def publish_for_nobody():
    connection.set_schema_to_public()
    assert publish("upkeep").tenant is None
    assert publish("upkeep", tenant=Tenant(pk=9, schema_name="public")).tenant is None
    assert publish("nothing", tenant=Tenant.objects.get(schema_name="acme")).tenant == "acme"
    with pytest.raises(InvalidEvent, match=r"must be a tenant_site\.Tenant"):
        publish("nothing", tenant=Domain.objects.first())
    Tenant.objects.bulk_create([Tenant(schema_name="unbuilt")])
    for tenant in ("deleted", "unbuilt"):
        publish("upkeep", tenant=tenant)


def place_an_order_eagerly():
    with override_settings(DOMAIN_EVENTS={**settings.DOMAIN_EVENTS, "EAGER": True}):
        place_orders(3)
        with tenant_context(acme := Tenant.objects.get(schema_name="acme")):
            publish("upkeep", tenant=None)
            publish("order", {"for": "globex"}, tenant="globex")
            assert connection.tenant is acme
            assert not Note.objects.filter(text__contains="globex").exists()


def drain_as_a_test_case_does():
    with schema_context("acme"), transaction.atomic():
        before = Note.objects.count()
        publish("upkeep", tenant=None)
        publish("order", {"for": "globex"}, tenant="globex")
        drain()
        assert Note.objects.count() == before


def expect_the_orders_to_be_handled(**orders):
    names = [one.name for one in get_registry().subscribers if one.name != "upkeep"]
    atomic = [name for name in names if name.startswith("atomic")]
    for schema, count in orders.items():
        with schema_context(schema):
            texts = [f"{name} for {schema}" for name in [*names, *(f"after {name}" for name in atomic)]]
            assert Counter(note.text for note in Note.objects.all()) == dict.fromkeys(texts, count)
        noted = Event.objects.filter(name="noted", tenant=schema)
        assert [event.data for event in noted] == [{"for": schema}] * count * len(atomic)
    errors = dict(Delivery.objects.exclude(status="succeeded").values_list("event__tenant", "last_error"))
    assert set(errors) == {"deleted", "unbuilt"}
    assert "'deleted' has no tenant_site.Tenant row" in errors["deleted"]
    assert "'unbuilt' has no schema" in errors["unbuilt"]


def catch_a_handler_that_is_not_idempotent():
    connection.set_schema_to_public()
    with pytest.raises(AssertionError, match=r"changed the table testapp_note:\s+\+ .*for globex"):
        assert_subscribes("plain.manager", "order", {"for": "globex"}, tenant="globex")
    assert connection.schema_name == "public"


def visit_the_admin():
    from django.contrib.auth.models import User

    client = browser("acme")
    client.force_login(User.objects.create_superuser("root"))
    own, other = (Event.objects.filter(name="order", tenant=schema).earliest("id") for schema in SCHEMAS)
    for page in ("/timeline/", "/admin/domain_events/event/"):
        text = client.get(page, follow=True).text
        assert f"event/{own.pk}/" in text, page
        assert f"event/{other.pk}/" not in text, page
    for page in ("delivery/", f"event/{own.pk}/change/"):
        assert client.get(f"/admin/domain_events/{page}").status_code == 200, page
        assert connection.schema_name == "acme"
    assert client.get(f"/admin/domain_events/event/{other.pk}/change/").status_code != 200


def make_the_public_tables():
    call_command("migrate_schemas", "domain_events", "zero", shared=True, fake=True, verbosity=0)
    call_command("migrate_schemas", verbosity=0)


def drop_copies_as_the_docs_say():
    script = {}
    exec(python_block("reference/compatibility.md", "def drop_copies"), script)
    for schema in SCHEMAS:
        script["drop_copies"](schema)
