import re
from uuid import uuid4

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import publish, publish_group, subscribe
from django_domain_events.models import Event
from tests.admin.helpers import VIEW, follow_link, staff, words
from tests.testapp.models import Note

pytestmark = pytest.mark.urls("tests.admin.back_office")


@pytest.fixture
def note(local):
    return Note.objects.create(text="hello", code=7)


def page_of(client, note, site="office"):
    return client.get(f"/{site}/testapp/note/{note.pk}/change/")


def test_an_object_shows_its_own_events_and_what_each_subscriber_did(local, note, admin_client):
    assert f"No event has the subject “testapp.note:{note.pk}”." in words(page_of(admin_client, note))
    local.subscribe("books")
    publish("job", {"do": {"books": "give_up closed"}}, subject=note)
    publish("archived", subject=note)
    publish("foreign", subject=Note.objects.create())
    local.run_due()

    page = page_of(admin_client, note)
    expected = ["job", "Failed books GiveUp: closed", "Succeeded mail", "archived", "No subscriber got"]
    places = [words(page).index(text) for text in expected]
    assert places == sorted(places)
    assert "foreign" not in words(page)
    assert "Attempt 1 failed" in words(follow_link(admin_client, page, "books"))


def test_it_says_why_waiting_work_will_not_run(local, note, admin_client):
    publish("job", {}, subject=note)
    assert "No event manager is alive" in words(page_of(admin_client, note))
    local.run_due()
    assert "No event manager is alive" not in words(page_of(admin_client, note))


def test_a_long_history_is_cut_and_costs_no_more_queries(note, admin_client):
    counts = []
    for size in (0, 2, 30):
        publish_group("job", [{}] * size, subject=note)
        with CaptureQueriesContext(connection) as queries:
            page = page_of(admin_client, note)
        counts.append(len(queries))
    assert counts[1] == counts[2]
    assert words(page).count("Pending mail") == 25
    assert "32 events" in words(follow_link(admin_client, page, "These are the latest. See all"))


def test_it_shows_only_what_the_user_may_view(note):
    publish("job", {}, subject=note)
    pages = [words(page_of(staff("view_note", *more), note)) for more in ([], ["view_event"], VIEW)]
    assert [("job" in page, "mail" in page) for page in pages] == [
        (False, False),
        (True, False),
        (True, True),
    ]


def test_the_form_keeps_working_with_a_template_of_its_own(note, admin_client, settings, tmp_path):
    template = tmp_path / "admin/testapp/note/change_form.html"
    template.parent.mkdir(parents=True)
    template.write_text('{% extends "admin/change_form.html" %}{% block form_top %}Our own top{% endblock %}')
    settings.TEMPLATES = [{**settings.TEMPLATES[0], "DIRS": [tmp_path]}]
    publish("job", {}, subject=note)

    refused = words(admin_client.post(f"/office/testapp/note/{note.pk}/change/", {"text": ""}))
    assert all(text in refused for text in ("Our own top", "This field is required.", "Pending mail"))
    assert "event-timeline" not in admin_client.get("/office/testapp/note/add/").text
    admin_client.post(f"/office/testapp/note/{note.pk}/change/", {"text": "edited"})
    assert Note.objects.get().text == "edited"


def test_it_takes_a_subject_of_its_own_and_needs_none_of_the_other_pages(note, admin_client):
    publish("job", {}, subject="code:7")
    page = page_of(admin_client, note, "bare")
    assert "Pending mail" in words(page)
    assert "/office/" not in page.text


def rows_of(client, note):
    """The words of each event in the timeline, without its name and times."""
    text = words(page_of(client, note)).partition(" Events ")[2]
    text = text.replace(" :", ":").replace("= ", "=")
    return [row.strip() for row in re.split(r"\w+ \d+ \w+ ago [\d-]+ [\d:]+ \w+", text)[1:]]


def test_events_of_one_name_show_the_values_in_which_they_differ(note):
    def changed(status, **more):
        data = {"note": note.pk, "order": {"status": status}, **more}
        publish("changed", data, subject=note, metadata={"request": str(uuid4())})

    changed("paid")
    publish("single", {"n": 1}, subject=note)
    changed("<sent>", parcels=["A1"])
    for user in (1, 2):
        publish("seen", {"page": 1}, subject=note, metadata={"user": user})
    twins = publish_group("twin", [{"n": 1}, {"n": 1}], subject=note)

    assert rows_of(staff("view_note", "view_event"), note) == [
        *("order.status: paid", "", "order.status: <sent> parcels[0]: A1"),
        *("metadata.user: 1", "metadata.user: 2"),
        *(f"event id: {event.uuid}" for event in twins),
    ]


def test_what_differs_is_redacted_and_of_bounded_size(note):
    for n in (1, 2):
        secret = f"hunter{n}{n}"
        wide = {"value": secret, **{f"padding{k}": 0 for k in range(400)}, "name": "Authorization"}
        data = {"password": secret, "headers": [["Cookie", secret]], "wide": wide}
        publish("login", data | {"url": f"https://a.example/{n}?token={secret}"}, subject=note)
        publish(
            "upload", {"body": "x" * (100_000 + n), "rows": [{"n": n}] * (9000 + n), "z": n}, subject=note
        )

    first, large, second, _ = rows_of(staff("view_note", "view_event"), note)
    assert [first, second] == [f"url: https://a.example/{n}?token=********" for n in (1, 2)]
    assert sorted(re.findall(r"\w+: (?:\(.*?\)|\d)", large)) == [
        *("body: (100001 characters)", "rows: (9001 items)", "z: 1")
    ]


def test_a_caused_event_says_who_published_it_as_far_as_that_is_known(local, note):
    subscribe("paid", name="books")(lambda data: publish(data["next"], subject=note) and None)
    causes = [publish("paid", {"next": name}) for name in "abcd"]
    local.run_due()
    # As the first release stores them.
    Event.objects.filter(name__in="cd").update(published_by=None)
    Event.objects.filter(pk__in=[causes[1].pk, causes[3].pk]).delete()

    assert rows_of(staff("view_note", "view_event"), note) == [
        "Published by books, while handling paid",
        "Published by books",
        "Published by a subscriber of paid",
        "Published by a subscriber",
    ]


def test_an_empty_timeline_says_that_it_leaves_out_the_tenants_events(note, admin_client, settings):
    settings.DOMAIN_EVENTS = {"TENANCY": "tests.support.variable_tenancy.VariableTenancy"}
    publish("archived", subject=note, tenant="acme")

    assert "No event without a tenant has the subject" in words(page_of(admin_client, note))
