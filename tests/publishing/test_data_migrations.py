"""A real `migrate`, on a new database, of an app whose migrations Django runs before most of ours."""

import json
import os
from uuid import uuid4

import pytest
from django.core.management import call_command
from django.db import connection
from django.db.models.signals import pre_migrate

from django_domain_events import publish, subscribe

MIGRATION = """
from django.db import migrations, models

from django_domain_events import publish, publish_group


def announce(apps, schema_editor):
    using = schema_editor.connection.alias
    book = apps.get_model("archive", "Book").objects.using(using).create(id=7)
    for _ in range(2):
        publish("job", {"n": 1}, subject=book, idempotency_key="once", using=using)
    publish_group("job", [{"n": 2}, {"n": 3}], using=using)
    publish("job", {"n": 4}, after="1 hour", tenant=%r, using=using)


class Migration(migrations.Migration):
    dependencies = %r
    operations = [
        migrations.CreateModel("Book", [("id", models.IntegerField(primary_key=True))]),
        migrations.RunPython(announce),
    ]
"""
MIGRATE_AND_REPORT = """
import json
from collections import defaultdict

import django
from django.core.management import call_command

django.setup()
from django_domain_events import subscribe
from django_domain_events.models import Delivery
from django_domain_events.testing import override_subscribers
from tests.testapp.models import Note

def handler(data, context):
    Note.objects.count()  # Its table is the last to be made.
    runs[context.subscriber].append([data["n"], context.subject])

runs = defaultdict(list)
with override_subscribers():
    subscribe("job", name="ordered", ordered_by=lambda data: "one key")(handler)
    subscribe("job", name="first", sequential=True)(handler)
    subscribe("job", name="second", sequential=True)(handler)
    subscribe("job", name="unrouted", when=lambda data: 1 / 0)(handler)
    call_command("migrate", verbosity=0)
statuses = Delivery.objects.order_by("subscriber", "status").values_list("subscriber", "status").distinct()
print(json.dumps({"runs": runs, "statuses": list(statuses)}))
"""


@pytest.fixture
def new_database(transactional_db, tmp_path):
    if connection.vendor == "sqlite":
        yield {**connection.settings_dict, "NAME": str(tmp_path / "new.sqlite3")}
        return
    name = f"test_domain_events_{uuid4().hex}"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
        yield {**connection.settings_dict, "NAME": name}
        cursor.execute(f"DROP DATABASE {name}")


@pytest.fixture
def migrate(project, new_database, tmp_path):
    """Starts `migrate` in eager mode, with a data migration that has these dependencies."""

    def migrate(*dependencies, tenant=None):
        folder = tmp_path / "apps" / "archive" / "migrations"
        folder.mkdir(parents=True)
        (folder / "__init__.py").touch()
        (folder / "0001_initial.py").write_text(MIGRATION % (tenant, list(dependencies)))
        project.settings = {
            "DATABASES": {"default": new_database},
            "DOMAIN_EVENTS": {"EAGER": True},
            "INSTALLED_APPS": ["archive", "django_domain_events", "tests.testapp"],
        }
        path = os.pathsep.join([str(tmp_path / "apps"), os.environ.get("PYTHONPATH", "")])
        return project.start("-c", MIGRATE_AND_REPORT, env={"PYTHONPATH": path})

    return migrate


@pytest.mark.parametrize(
    ("dependency", "tenant"), [("0001_initial", None), ("0009_event_tenants", "acme"), ("__latest__", None)]
)
def test_a_data_migration_publishes_whether_or_not_our_later_migrations_have_run(migrate, dependency, tenant):
    process = migrate(("domain_events", dependency), tenant=tenant)

    assert process.wait() == 0, process.output
    assert "A step after the commit failed" not in process.output
    report = json.loads(process.output.splitlines()[-1])
    in_order = [[1, "archive.book:7"], [2, None], [3, None]]
    assert report["runs"] == {"ordered": in_order, "first": in_order, "second": in_order}
    assert report["statuses"] == [
        *([name, status] for name in ("first", "ordered", "second") for status in ("pending", "succeeded")),
        ["unrouted", "failed"],
    ]


def test_a_missing_dependency_is_named(migrate):
    process = migrate()

    assert process.wait() == 1
    assert 'Add ("domain_events", "0001_initial") to its dependencies.' in process.output


def test_a_tenant_is_never_dropped_for_lack_of_its_column(migrate):
    process = migrate(("domain_events", "0001_initial"), tenant="acme")

    assert process.wait() == 1
    assert 'Add ("domain_events", "0009_event_tenants") to its dependencies' in process.output


@pytest.mark.django_db(transaction=True)
def test_eager_mode_goes_on_after_a_migrate_that_failed(settings):
    settings.DOMAIN_EVENTS, seen = {"EAGER": True}, []
    subscribe("job", name="job")(lambda data: seen.append(data))

    def fail(sender, **arguments):
        if sender.label == "testapp":
            publish("job", "during")
            raise LookupError

    pre_migrate.connect(fail)
    try:
        with pytest.raises(LookupError):
            call_command("migrate", verbosity=0)
    finally:
        pre_migrate.disconnect(fail)
    assert seen == []
    publish("job", "afterwards")

    assert seen == ["during", "afterwards"]
