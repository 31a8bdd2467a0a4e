"""Wagtail's own tasks on ManagerBackend. Wagtail defines them through the django-tasks backport."""

import pytest
from django.core.files.base import ContentFile
from django.core.management import call_command

from django_domain_events.models import Delivery

pytestmark = pytest.mark.ecosystem

WAGTAIL = ["wagtail", "wagtail.search", "wagtail.documents", "taggit"]
DJANGO = ["django.contrib.auth", "django.contrib.contenttypes"]


def test_the_manager_runs_wagtails_tasks(project, tmp_path):
    project.settings |= {
        "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(tmp_path / "cms.db")}},
        "INSTALLED_APPS": [*WAGTAIL, *DJANGO, "django_domain_events", "tests.testapp"],
        # Wagtail's migrations take many times as long as the rest of this test.
        "MIGRATION_MODULES": dict.fromkeys(
            ["wagtailcore", "wagtailsearch", "wagtaildocs", "taggit", "auth", "contenttypes"]
        ),
        # The other back ends need a table that only a migration makes.
        "WAGTAILSEARCH_BACKENDS": {"default": {"BACKEND": "wagtail.search.backends.database.fallback"}},
        "MEDIA_ROOT": str(tmp_path / "media"),
        "TASKS": {"default": {"BACKEND": "django_domain_events.contrib.task_backend.ManagerBackend"}},
    }

    def run(step):
        process = project.start("-c", f"import django; django.setup(); from {__name__} import *; {step}()")
        assert process.wait(150) == 0, process.output

    run("upload_two_documents_and_delete_one")
    assert {file.name for file in tmp_path.glob("media/documents/*")} == {"kept.txt", "deleted.txt"}

    project.once()

    assert {file.name for file in tmp_path.glob("media/documents/*")} == {"kept.txt"}
    run("check_the_deliveries")


def upload_two_documents_and_delete_one():
    from wagtail.documents.models import Document
    from wagtail.models import Collection

    call_command("migrate", run_syncdb=True, verbosity=0)
    collection = Collection.add_root(name="Root")
    for title in ("kept", "deleted"):
        Document.objects.create(title=title, file=ContentFile(b"text", f"{title}.txt"), collection=collection)
    Document.objects.get(title="deleted").delete()


def check_the_deliveries():
    succeeded = Delivery.objects.filter(status="succeeded").values_list("partition_label", flat=True)
    assert {path.rpartition(".")[2] for path in succeeded} == {
        "delete_file_from_storage_task",
        "insert_or_update_object_task",
        "update_reference_index_task",
    }
    # Wagtail's two index tasks raise for an object that is gone, as docs/guides/tasks.md warns.
    others = Delivery.objects.exclude(status="succeeded").values_list("last_error", flat=True)
    assert set(others) <= {"DoesNotExist: Document matching query does not exist."}
