import pytest

from django_domain_events import operations, publish, publish_group
from django_domain_events.models.bookkeeping import SubscriberState
from tests.support import scripted
from tests.testapp.models import Note

pytestmark = pytest.mark.faults


def reset():
    Note.objects.all().delete()
    scripted.handler({"do": "wait reset"}, _Outside)


class _Outside:
    subscriber, attempt = "reset", 1


def test_a_rebuild_beside_a_manager_survives_being_killed(project, settings):
    settings.DOMAIN_EVENTS = {"LEASE": 3}
    publish_group("job", [{"n": n, "key": 1, "do": "write"} for n in range(5)])
    project.subscribe("view", ordered_by="key", timeout=60)
    publish("job", {"n": 5, "key": 1, "do": "wait call, write"})
    project.manager()
    project.wait_until(lambda: project.runs("view"))

    killed = project.command("domain_events", "rebuild", "view", "--noinput", "--reset", f"{__name__}.reset")
    project.wait_until(lambda: "Waiting for 1 running delivery of view." in killed.output)
    assert not project.runs("reset")
    project.open("call")
    project.wait_until(lambda: project.runs("reset"))
    publish("job", {"n": 6, "key": 1, "do": "write"})
    killed.kill_group()
    assert SubscriberState.objects.get().paused

    assert operations.rebuild("view") == 7
    publish("job", {"n": 7, "key": 1, "do": "write"})
    project.wait_for(succeeded=8)

    assert [note.text for note in Note.objects.order_by("id")] == [f"view {n}" for n in range(8)]
