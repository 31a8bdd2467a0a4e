import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission
from django.test import Client

from django_domain_events import operations, publish, schedule
from django_domain_events.models import Delivery, Event
from django_domain_events.models.action import ActionRecord
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.schedules import StoredSchedule
from tests.admin.helpers import APP, CHANGE, VIEW, staff, told, words

ALL = {"select_across": 1}
CHANGES = {
    "delivery/retry/": ("retry_delivery", ALL),
    "delivery/reopen/": ("retry_delivery", ALL),
    "delivery/discard/": ("discard_delivery", ALL),
    "event/replay/": ("replay_event", ALL),
    "event/erase/": ("erase_event", ALL),
    "overview/pause/": ("pause_subscriber", {"subscriber": "mail"}),
    "overview/resume/": ("pause_subscriber", {"subscriber": "books"}),
    "overview/publish/": ("publish_schedule", {"schedule": "job"}),
}


@pytest.fixture
def failed(local):
    event = publish("job", {"do": "give_up broken", "note": "from the payload"})
    local.run_due()
    local.subscribe("books")
    operations.pause("books")
    schedule("0 3 * * *", "job")
    return event.deliveries.get()


def stored():
    return [
        list(model.objects.order_by("pk").values()) for model in (Event, Delivery, SubscriberState, LogEntry)
    ]


@pytest.mark.parametrize("path", CHANGES)
def test_each_change_takes_its_own_permission_and_a_post_with_a_token(failed, path):
    if "reopen" in path:
        operations.discard(failed)
    (permission, data), url, before = CHANGES[path], f"{APP}/{path}", stored()
    client, others = staff(*VIEW, permission), staff(*VIEW, *set(CHANGE) - {permission})

    assert others.post(url, data).status_code == 403
    assert staff(permission).post(url, data).status_code == 403
    assert staff(*VIEW, permission, enforce_csrf_checks=True).post(url, data).status_code == 403
    assert Client().post(url, data).url.startswith("/admin/login/")
    question, yes = client.get(url, data).url, {"subscriber": "books"}
    assert client.get(question).status_code == 200
    assert others.post(question, yes).status_code == 403
    assert "belongs to another user" in told(staff(*VIEW, permission).post(question, yes))
    assert stored() == before

    assert client.post(question, yes).status_code == 302
    assert stored()[:3] != before[:3]
    assert LogEntry.objects.count() == 1


@pytest.mark.parametrize(
    ("path", "permission"),
    [
        ("overview/forget_backfill/", "discard_delivery"),
        ("schedules/add/", "add_storedschedule"),
        ("schedules/{id}/change/", "change_storedschedule"),
        ("schedules/delete_schedule/", "delete_storedschedule"),
        ("schedules/pause_schedule/", "pause_schedule"),
        ("schedules/resume_schedule/", "pause_schedule"),
    ],
)
def test_so_does_each_change_to_a_schedule_or_a_backfill(failed, path, permission):
    operations.set_schedule("own", "0 3 * * *", "job")
    id = StoredSchedule.objects.get().pk
    url, data = f"{APP}/{path.format(id=id)}", {"subscriber": "mail", "schedule": "own", "id": id}
    every = Permission.objects.filter(content_type__app_label="domain_events")
    others = staff(*every.exclude(codename=permission).values_list("codename", flat=True))

    assert others.post(url, data).status_code == 403
    assert staff(*VIEW, permission, enforce_csrf_checks=True).post(url, data).status_code == 403
    assert Client().post(url, data).url.startswith("/admin/login/")
    assert staff(*VIEW, permission).post(url, data).status_code in (200, 302)


def test_the_action_menu_takes_the_same_permissions(failed):
    for path in list(CHANGES)[:5]:
        table, action, _ = path.split("/")
        client = staff(*VIEW, *set(CHANGE) - {CHANGES[path][0]})
        client.post(f"{APP}/{table}/", {**ALL, "action": action, "index": 0, "_selected_action": 1})
    assert not ActionRecord.objects.exists()


def test_each_page_takes_a_permission_to_view_and_offers_a_viewer_no_button(failed):
    pages = {
        "view_delivery": ["overview/", "failures/", "delivery/", f"delivery/{failed.pk}/change/"],
        "view_event": ["event/", f"event/{failed.event_id}/change/"],
    }
    for permission, paths in pages.items():
        viewer, other = staff(permission), staff(*set(VIEW) - {permission}, *CHANGE)
        for path in paths:
            assert other.get(f"{APP}/{path}").status_code == 403
            page = viewer.get(f"{APP}/{path}")
            assert page.status_code == 200
            assert "<button" not in page.text.partition('id="content"')[2]
    assert "Domain events" not in staff().get("/admin/").text


def test_payloads_go_with_events_and_errors_need_both_permissions(failed):
    delivery_page = words(staff("view_delivery").get(f"{APP}/delivery/{failed.pk}/change/"))
    event_page = words(staff("view_event").get(f"{APP}/event/{failed.event_id}/change/"))
    assert [text in delivery_page for text in ("GiveUp", "broken", "from the payload")] == [
        True,
        False,
        False,
    ]
    assert ("GiveUp: broken" in event_page, "from the payload" in event_page) == (False, True)


def test_not_even_a_superuser_adds_edits_or_deletes(failed, admin_client):
    before = stored()
    for table, id in (("delivery", failed.pk), ("event", failed.event_id)):
        for path in ("add/", f"{id}/change/", f"{id}/delete/"):
            assert admin_client.post(f"{APP}/{table}/{path}", {"post": "yes"}).status_code == 403
        admin_client.post(
            f"{APP}/{table}/", {"action": "delete_selected", "_selected_action": id, "post": "yes"}
        )
    assert stored() == before
