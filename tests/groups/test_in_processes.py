"""Groups under real managers, and in a real `migrate`."""

import os
from collections import Counter

import pytest

from django_domain_events import publish, publish_group
from django_domain_events.models import Event
from tests.compatibility.test_upgrading import deployment as deployment
from tests.compatibility.test_upgrading import installed as installed
from tests.groups.helpers import DONE, note_what_is_loaded, then_events
from tests.publishing.test_data_migrations import new_database as new_database

pytestmark = pytest.mark.faults

MIGRATION = """
from django.db import migrations

from django_domain_events import publish, publish_group


def announce(apps, schema_editor):
    publish("unheard", then=("done", {}))
    publish_group([], then=("done", {}))


class Migration(migrations.Migration):
    dependencies = [("domain_events", %r)]
    operations = [migrations.RunPython(announce)]
"""


def test_a_worker_has_no_thread_or_code_for_groups_until_it_meets_one(project):
    project.subscribe("work", "job", "done", handler=note_what_is_loaded)
    project.manager()
    publish("job", {})
    project.wait_for(succeeded=1)
    publish("job", {}, then=DONE)
    project.wait_for(succeeded=3)

    first, *_, last = Event.objects.filter(name="loaded").order_by("id").values_list("data", flat=True)
    assert (first, last) == ([], ["django_domain_events.queue.groups.checker", "groups"])


def test_two_managers_and_a_crash_publish_each_groups_event_once(project):
    project.subscribe("work")
    project.subscribe("report", "done")
    project.managers(2)

    for n in range(30):
        script = "crash_once crashed" if n == 5 else ""
        publish_group("job", [{"do": script}, {}, {}], then=("done", {"n": n}))
    project.wait_for(succeeded=120)

    assert Counter(event.data["n"] for event in then_events()) == Counter(range(30))
    for event in then_events():
        members = Event.objects.filter(then_uuid=event.uuid)
        assert max(members.values_list("deliveries__finished_at", flat=True)) <= event.published_at


def test_the_chore_closes_a_group_that_the_first_release_has_completed(project, deployment):
    project.subscribe("latest", "latest", dedupe_by="key")
    project.subscribe("report", "done")
    publish_group("latest", [{"n": n, "key": "same"} for n in range(3)], then=DONE)

    assert deployment.manager("old", "--once").wait() == 0
    assert project.statuses() == {"succeeded": 1, "discarded": 2}
    project.once()

    assert project.statuses(subscriber="report") == {"succeeded": 1}
    assert '"succeeded": 3' in then_events().get().group_counts


def test_a_data_migration_is_told_which_dependency_it_needs(project, new_database, tmp_path):
    (folder := tmp_path / "apps" / "archive" / "migrations").mkdir(parents=True)
    (folder / "__init__.py").touch()
    project.settings = {
        "DATABASES": {"default": new_database},
        "INSTALLED_APPS": ["archive", "django_domain_events", "tests.testapp"],
    }
    path = os.pathsep.join([str(tmp_path / "apps"), os.environ.get("PYTHONPATH", "")])

    def migrate(dependency):
        (folder / "0001_initial.py").write_text(MIGRATION % dependency)
        process = project.command("migrate", "archive", env={"PYTHONPATH": path})
        return process.wait(), process.output

    code, output = migrate("0001_initial")
    assert (code, 'Add ("domain_events", "0020_group_members")' in output) == (1, True), output
    code, output = migrate("0020_group_members")
    assert code == 0, output
