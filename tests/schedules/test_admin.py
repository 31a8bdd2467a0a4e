"""The admin adds, edits, pauses and deletes schedules."""

import json

import pytest
from django.contrib.admin.models import LogEntry

from django_domain_events import DomainEvent, schedule, subscribe
from django_domain_events.models import Event
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations import set_schedule
from tests.admin.helpers import APP, VIEW, follow_link, press, staff, told, words
from tests.schedules.helpers import HOUR, NOON, copy_schedule, look

LIST, ADD = f"{APP}/schedules/", f"{APP}/schedules/add/"
EDIT = ("add_storedschedule", "change_storedschedule", "delete_storedschedule", "pause_schedule")
ENTERED = {
    "name": "report",
    "tenant": "acme",
    "cron": "0 9 * * mon",
    "timezone": "europe/berlin",
    "catch_up": "latest",
    "event": "report.due",
    "payload": '{"pages": 2}',
}


@pytest.fixture
def editor(clock):
    class ReportDue(DomainEvent, name="report.due"):
        pages: int

    return staff(*VIEW, *EDIT, "publish_schedule")


def address():
    return f"{LIST}{StoredSchedule.objects.get().pk}/change/"


def test_a_schedule_is_previewed_added_edited_published_and_deleted_with_a_log(editor):
    preview = words(editor.post(ADD, {**ENTERED, "_preview": ""}))
    assert "Not saved yet Mon 2030-06-10 09:00:00 CEST Mon 2030-06-17" in preview
    assert not StoredSchedule.objects.exists()

    assert told(editor.post(ADD, ENTERED)) == "The schedule report was saved."
    assert "with this name and tenant already" in words(editor.post(ADD, ENTERED))
    editor.post(address(), {**ENTERED, "timezone": "Europe/Berlin", "payload": '{"pages": 3}', "tenant": "x"})
    assert "Changed: Data, as JSON · staff-0" in words(follow_link(editor, editor.get(LIST), "report"))
    press(editor, editor.get(LIST), "Publish now")
    question = press(editor, editor.get(LIST), "Delete")
    assert "Delete the schedule report of the tenant acme?" in words(question)
    id = StoredSchedule.objects.get().pk
    for _click in range(2):
        assert told(press(editor, question, "Yes, delete")) == "The schedule report was deleted."

    assert not StoredSchedule.objects.exists()
    assert list(Event.objects.values_list("tenant", "data")) == [("acme", {"pages": 3})]
    entries = LogEntry.objects.filter(content_type__model="storedschedule").order_by("pk")
    assert list(entries.values_list("action_flag", "object_repr")) == [
        (flag, f"Schedule #{id}") for flag in (1, 2, 3)
    ]
    assert editor.get(entries[0].get_admin_url()).status_code == 404


def test_each_mistake_is_an_error_at_its_field_that_names_the_cause(editor):
    schedule("0 3 * * *", "report.due", {"pages": 1}, name="nightly")
    for field, text, cause in [
        ("name", "nightly", "The code declares"),
        ("cron", "0 25 * * *", "25"),
        ("cron", "0 0 30 2 *", "never fires"),
        ("timezone", "Europe/Berln", "Did you mean 'Europe/Berlin'?"),
        ("event", "report.dew", "Did you mean 'report.due'?"),
        ("payload", "{pages: 2}", "line 1 column 2"),
        ("payload", '{"pages": "two"}', "pages"),
        ("payload", "[" * 100_000, "nested too deeply"),
    ]:
        errors = editor.post(ADD, {**ENTERED, field: text}).context["form"].errors
        assert list(errors) == [field]
        assert cause in errors[field][0]
    assert not StoredSchedule.objects.exists()


def test_the_form_hides_secrets_and_keeps_them_through_an_edit(editor):
    subscribe("sync", name="sync")(lambda data: None)
    data = {"n": 1, "password": "hunter22", "hosts": [{"token": "hunter23", "at": "a"}]}
    set_schedule("sync", "0 * * * *", "sync", data)
    blind = staff("change_storedschedule")

    for client, shown in [(blind, "********"), (editor, {"n": 1, "password": "********"})]:
        page = client.get(address())
        assert "hunter2" not in page.text
        initial = page.context["form"].initial
        payload = json.loads(initial["payload"])
        assert payload == shown or shown.items() < payload.items()
        edited = initial["payload"].replace('"n": 1', '"n": 2')
        assert client.post(address(), {**initial, "payload": edited}).status_code == 302
    moved = editor.post(address(), {**initial, "payload": '{"plain": "********"}'})

    assert "You have moved a hidden value" in words(moved)
    assert StoredSchedule.objects.get().data == {**data, "n": 2}


@pytest.mark.parametrize(
    "header", [["Authorization", "hunter22"], {"name": "Authorization", "value": "hunter22"}]
)
def test_an_edit_cannot_uncover_a_secret_by_changing_the_name_beside_it(editor, header):
    subscribe("sync", name="sync")(lambda data: None)
    data = {"header": header, "urls": ["https://a.example/?token=hunter23", "https://a:hunter24@b.example"]}
    set_schedule("sync", "0 * * * *", "sync", data)
    initial = editor.get(address()).context["form"].initial

    assert editor.post(address(), {**initial, "cron": "5 * * * *"}).status_code == 302
    refused = editor.post(address(), {**initial, "payload": initial["payload"].replace("Authorization", "X")})

    assert "hunter2" not in editor.get(address()).text
    assert "Type it in full" in words(refused)
    assert StoredSchedule.objects.get().data == data


def test_either_kind_is_paused_and_resumed_from_the_overview(editor):
    schedule("0 3 * * *", "tick", name="nightly")
    set_schedule("<b>own</b>", "0 * * * *", "tick")
    overview = f"{APP}/overview/"

    for _schedule in range(2):
        press(editor, editor.get(overview), "Pause")
    page = editor.get(LIST, {"state": "paused"})
    assert ("nightly Paused" in words(page), "<b>own</b> Paused" in words(page)) == (True, True)
    assert look(NOON + HOUR) == 0
    press(editor, page, "Resume", 1)

    assert look(NOON + HOUR) == 1
    assert LogEntry.objects.filter(object_repr="nightly", change_message="Pause").exists()


def test_each_change_needs_its_own_permission_and_none_is_allowed_under_a_tenant(editor, visit_as):
    set_schedule("report", "0 * * * *", "report.due", {"pages": 1}, tenant="acme")
    own = f"?schedule=report&id={StoredSchedule.objects.get().pk}"
    urls = [ADD, address(), f"{LIST}delete_schedule/{own}", f"{LIST}pause_schedule/{own}"]
    tenant = visit_as("acme")

    for permission, url in zip(EDIT, urls, strict=True):
        others = staff(*VIEW, "view_storedschedule", *set(EDIT) - {permission})
        assert [client.post(url, ENTERED).status_code for client in (others, tenant)] == [403, 403]
    assert [client.get(LIST).status_code for client in (staff(*VIEW), tenant)] == [403, 403]
    assert "Save" not in words(staff("view_storedschedule").get(address()))


def test_the_list_is_paged_and_searched_and_shows_errors_only_to_who_may_read(editor):
    set_schedule("model", "0 * * * *", "tick")
    copy_schedule("model", 60)
    StoredSchedule.objects.filter(tenant="t7").update(failing_since=1, error="The cause")

    assert len(follow_link(editor, editor.get(LIST), "Older").context["stored"]) == 11
    assert [row["status"].name for row in editor.get(LIST, {"q": " t12"}).context["stored"]] == ["model:12"]
    assert editor.get(LIST, {"q": "\0", "before": "x"}).context["stored"] == []
    assert "The cause" in words(editor.get(LIST, {"state": "failing"}))
    unread = words(staff("view_storedschedule").get(LIST, {"state": "failing"}))
    assert "model:7 Cannot publish Tenant: t7 tick" in unread
