"""What operators see of `on_failure` and of steps, and what they can do about it."""

import pytest

from django_domain_events import Continue, operations, publish, subscribe
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain
from tests.admin.helpers import APP, CHANGE, VIEW, act, follow_link, listed, staff, words
from tests.management.domain_events import run, run_json
from tests.support import scripted


@pytest.fixture
def ids(scratch):
    """By subscriber."""
    subscribe("job", name="published", on_failure=lambda data, error: ("job.failed", {}))(scripted.handler)
    subscribe("job", name="dropped", on_failure="discard")(scripted.handler)
    subscribe("job", name="cancelled")(scripted.handler)
    subscribe("job", name="declined", on_failure=lambda data, error: 1 / 0)(scripted.handler)
    operations.cancel(publish("job", {"do": ["give_up no stock", ""]}), "cancelled")
    drain(raise_errors=False)
    return dict(Delivery.objects.values_list("subscriber", "id"))


def test_retry_skips_a_delivery_whose_event_was_published_unless_forced(ids):
    assert operations.retry(Delivery.objects.all()) == 3
    assert Delivery.objects.get(subscriber="published").status == "discarded"

    assert operations.retry(Delivery.objects.all(), force=True) == 1
    assert drain(subscriber="published") == {"succeeded": 1}


def test_the_commands_list_them_apart(ids):
    found = {row["subscriber"]: row["on_failure"] for row in run_json("list --on-failure")}

    assert found == {"published": "published", "dropped": "discarded"}
    assert "Discarded by on_failure: 2." in run("failures")
    assert "ZeroDivisionError" not in run("failures --tracebacks")
    assert run("status").count("1 discarded by on_failure") == 2
    assert "on_failure raised ZeroDivisionError" in run(f"show {ids['declined']}")
    assert "on_failure=discard" in run("catalog")
    assert run_json("retry --on-failure --no-input")["skipped"] == {"failure_published": 1}
    assert run_json("retry --on-failure --force --no-input")["changed"] == 1


def test_the_admin_lists_them_apart_and_reopens_none_whose_event_was_published(ids):
    client = staff(*VIEW, *CHANGE)
    failures = client.get(f"{APP}/failures/")
    page = client.get(f"{APP}/delivery/{ids['published']}/change/")

    assert "2 deliveries were discarded on failure." in words(failures)
    assert set(listed(client, "delivery", status="on_failure")) == {ids["published"], ids["dropped"]}
    assert "Discarded on failure" in words(page)
    assert "Reopen" not in words(page)
    assert str(Event.objects.get(name="job.failed").uuid) in words(
        follow_link(client, page, "The published event")
    )
    question = words(act(client, "delivery", "reopen", [ids["published"], ids["dropped"]]))
    assert "Reopen 1 discarded delivery?" in question
    assert "1 skipped: on_failure has published its event" in question


def test_operators_see_the_progress_but_no_secret_of_the_checkpoint(scratch):
    checkpoint = {"page": "<b>two</b>", "password": "hunter2-planted", "url": "/next?sk-planted-in-data"}
    subscribe("job", name="work")(lambda data: Continue(checkpoint, progress=0.419, after="1 hour"))
    publish("job", {"api_key": "sk-planted-in-data"})
    drain()
    id = Delivery.objects.get().id
    page = words(staff(*VIEW).get(f"{APP}/delivery/{id}/change/"))

    for shown in (page, run(f"show {id}")):
        assert "41%" in shown
        assert "<b>two</b>" in shown
        assert "planted" not in shown
    assert "Next step" in page
    assert "41%" in words(staff(*VIEW).get(f"{APP}/delivery/"))
    assert "two" not in words(staff("view_delivery").get(f"{APP}/delivery/{id}/change/"))
    assert [(row["steps"], row["progress"]) for row in run_json("list")] == [(1, 0.419)]
    assert "1 recent step" in run("status")


def test_the_catalogue_and_the_map_lead_from_a_subscriber_to_its_failure_event(scratch, admin_client):
    subscribe("job", name="work", on_failure=lambda data, error: ("job.failed", {}))(scripted.handler)
    subscribe("job.failed", name="undo", on_failure="discard")(scripted.handler)

    events = {one["name"]: one["on_failure_of"] for one in run_json("catalog")["events"]}
    assert events == {"job": [], "job.failed": ["work"]}
    assert "-. on failure .->" in run("catalog --format markdown")
    assert "on failure → job.failed" in words(admin_client.get(f"{APP}/map/"))
    assert "On failure of work" in words(admin_client.get(f"{APP}/map/?event=job.failed"))
    assert "On failure job.failed" in words(admin_client.get(f"{APP}/map/?subscriber=work"))
