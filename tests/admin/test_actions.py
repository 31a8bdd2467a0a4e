"""What every action promises: it reaches what was confirmed, once, and is on record until that is erased."""

import re
from datetime import timedelta
from urllib.parse import parse_qs, urlsplit

import pytest
from django.contrib.admin.models import CHANGE as CHANGED
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.contrib.messages import get_messages
from django.db import connection
from django.db.models import F
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils.html import strip_tags

from django_domain_events import operations, publish, publish_group, schedule
from django_domain_events.admin.actions.base import RowAction
from django_domain_events.models import Delivery, Event
from django_domain_events.models.action import ActionRecord, ActionRow
from tests.admin.helpers import APP, CHANGE, VIEW, act, add_manager, press, staff, told, words
from tests.support.threads import together

OVERVIEW, FAILURES = f"{APP}/overview/", f"{APP}/failures/"


def page_of(client, row):
    return client.get(f"{APP}/{row._meta.model_name}/{row.pk}/change/")


def ask(client, table, action, query=""):
    return act(client, table, action, [0], query, select_across=1)


def url_of(response):
    return response.wsgi_request.get_full_path()


def age_records(**duration):
    earlier = {name: F(name) - timedelta(**duration) for name in ("ended_at", "keep_until")}
    ActionRecord.objects.update(**earlier)


def test_a_discard_reaches_no_row_that_came_to_match_later_and_none_that_left(local, operator):
    older = publish("job", {"do": "give_up"}, after="1 hour")
    left, *named = publish_group("job", [{"do": "give_up"}] * 12)
    local.run_due()
    question = press(operator, operator.get(FAILURES), "Discard all")
    assert "Discard 12 deliveries?" in words(question)
    assert re.search(rf"mail: 12 {left.deliveries.get()} Failed job .* and 2 more", words(question))

    older.deliveries.update(due_at=older.published_at)
    publish("job", {"do": "give_up"})
    local.run_due()
    operations.retry(left.deliveries.all())

    answer = told(press(operator, question, "Yes, discard"))
    assert answer == "11 deliveries were discarded. 1 skipped: changed or deleted in the meantime."
    assert local.statuses(event__in=named) == {"discarded": 11}
    assert local.statuses() == {"discarded": 11, "failed": 2, "pending": 1}
    assert "Discarded by" not in words(page_of(operator, left.deliveries.get()))


def test_a_question_takes_no_query_for_each_row(local, operator):
    def queries(table, action):
        url = url_of(ask(operator, table, action))
        with CaptureQueriesContext(connection) as captured:
            operator.get(url)
        return len(captured)

    publish("job", {})
    for_one = queries("delivery", "discard"), queries("event", "erase")
    publish_group("job", [{}] * 12)
    assert (queries("delivery", "discard"), queries("event", "erase")) == for_one


def test_a_second_click_repeats_the_first_answer_and_not_the_work(local, operator):
    def twice(page, label, between=local.run_due, **fields):
        first = told(press(operator, page, label, **fields))
        between()
        state = [list(model.objects.order_by("pk").values()) for model in (Event, Delivery, LogEntry)]
        second = press(operator, page, label, **fields)
        assert [str(message) for message in get_messages(second.wsgi_request)].count(first) == 1
        assert told(second) == first
        assert [list(model.objects.order_by("pk").values()) for model in (Event, Delivery, LogEntry)] == state
        operator.get(second.url)
        return first

    schedule("0 3 * * *", "job", {"do": "give_up"}, name="nightly")
    assert twice(operator.get(OVERVIEW), "Publish now") == "The event of the schedule nightly was published."
    delivery = Delivery.objects.get()
    assert twice(page_of(operator, delivery), "Retry now") == "1 delivery will be retried."
    assert twice(ask(operator, "delivery", "retry"), "Yes, retry") == "1 delivery will be retried."
    replayed = twice(ask(operator, "event", "replay"), "Replay", subscriber="mail", again="on")
    assert (replayed, len(local.runs())) == ("1 event was replayed to mail.", 4)
    discarded = twice(
        ask(operator, "delivery", "discard"), "Yes, discard", lambda: operations.retry(delivery)
    )
    assert discarded == "1 delivery was discarded."
    assert twice(ask(operator, "event", "erase"), "Yes, erase") == "1 event was erased."

    running = operator.get(OVERVIEW)
    assert twice(running, "Pause", lambda: operations.resume("mail")).startswith(
        "The subscriber mail is paused."
    )
    assert operations.pause("mail") == 1
    assert twice(operator.get(OVERVIEW), "Resume", lambda: operations.pause("mail")).endswith("is resumed.")
    assert operations.resume("mail") == 1

    age_records(minutes=5)
    assert told(press(operator, running, "Pause")) == "That was 5\xa0minutes ago. Nothing was done just now."


def test_requests_that_arrive_together_share_the_work_and_give_one_answer(project, monkeypatch):
    monkeypatch.setattr(RowAction, "batch_size", 3)
    project.subscribe("mail")
    schedule("0 3 * * *", "job", name="nightly")
    publish_group("job", [{}] * 20)
    first, second = staff(*VIEW, *CHANGE), Client()
    second.force_login(User.objects.get())

    def both(page, label):
        return together(lambda: told(press(first, page, label)), lambda: told(press(second, page, label)))

    assert (
        list(both(ask(first, "delivery", "discard"), "Yes, discard")) == ["20 deliveries were discarded."] * 2
    )
    assert len(set(both(first.get(OVERVIEW), "Publish now"))) == 1
    assert (Event.objects.count(), LogEntry.objects.count()) == (21, 2)


def test_an_action_that_is_cut_off_says_so_and_continues_where_it_stopped(project, monkeypatch):
    monkeypatch.setattr("django_domain_events.admin.actions.on_events.Replay.batch_size", 2)
    project.subscribe("mail")
    publish_group("job", [{}] * 5)
    project.run_due()
    client, saves = staff(*VIEW, *CHANGE), []
    question = ask(client, "event", "replay")

    def die_in_the_second_batch(execute, sql, *rest):
        saves.extend(re.findall(r"^UPDATE .domain_events_actionrecord. SET .changed.", sql))
        if len(saves) == 2:
            raise ConnectionError
        return execute(sql, *rest)

    with connection.execute_wrapper(die_in_the_second_batch), pytest.raises(ConnectionError):
        press(client, question, "Replay", subscriber="mail", again="on")
    assert len(project.run_due()) == 2
    assert LogEntry.objects.get().change_message == "Replay was started, and has not finished."
    assert "Replayed by" not in words(page_of(client, Delivery.objects.latest("pk")))

    unfinished = client.get(url_of(question))
    assert "So far: 2 events were replayed to mail." in words(unfinished)
    assert told(press(client, unfinished, "Continue")) == "5 events were replayed to mail."
    assert len(project.run_due()) == 3
    assert "This has been done 5 events were replayed to mail." in words(client.get(url_of(question)))


def test_a_button_pressed_after_the_session_expired_leads_to_its_question(local, operator):
    schedule("0 3 * * *", "job", name="nightly")
    delivery = publish("job", {"do": "give_up"}, subject="order:7").deliveries.get()
    local.run_due()
    user, question = User.objects.get(), ask(operator, "delivery", "discard")
    buttons = [
        (operator.get(OVERVIEW), "Pause", "Pause mail?"),
        (operator.get(OVERVIEW), "Publish now", "Publish the event of the schedule nightly now?"),
        (operator.get(FAILURES), "Retry all", "Retry 1 delivery? Subscriber: mail"),
        (page_of(operator, delivery), "Retry now", "Retry 1 delivery?"),
        (
            page_of(operator, delivery.event),
            "Erase all about this subject…",
            "Erase 1 event? Subject: order:7",
        ),
        (question, "Yes, discard", "Discard 1 delivery?"),
    ]
    for page, label, title in buttons:
        operator.logout()
        login = press(operator, page, label).url
        assert login.startswith("/admin/login/")
        operator.force_login(user)
        assert title in words(operator.get(parse_qs(urlsplit(login).query)["next"][0], follow=True))
    assert (local.statuses(), LogEntry.objects.count()) == ({"failed": 1}, 0)
    assert "Nothing was chosen" in operator.get(f"{APP}/delivery/retry/", follow=True).text


def test_discarded_work_is_reopened_only_when_asked_for_and_loses_its_reason(local, operator):
    failed, discarded = (
        event.deliveries.get() for event in publish_group("job", [{"do": "give_up down"}] * 2)
    )
    local.run_due()
    cancelled = publish("job", {}).deliveries.get()
    operations.cancel(cancelled.event)
    press(operator, act(operator, "delivery", "discard", [discarded.pk]), "Yes, discard", reason="Stale.")
    for page in (operator.get(f"{APP}/delivery/"), page_of(operator, discarded.event)):
        assert "Stale. Last error: GiveUp: down" in words(page)

    question = ask(operator, "delivery", "retry")
    assert "Retry 1 delivery?" in words(question)
    assert "2 skipped: discarded or cancelled, which only Reopen undoes." in words(question)
    operations.discard(failed)
    assert told(press(operator, question, "Yes, retry")).startswith("0 deliveries will be retried.")

    question = act(operator, "delivery", "reopen", [discarded.pk, cancelled.pk])
    assert "Reopen 2 discarded deliveries?" in words(question)
    response = press(operator, question, "Yes, reopen")
    assert [str(message) for message in get_messages(response.wsgi_request)] == [
        "2 deliveries were reopened.",
        "No event manager is alive, so nothing will run until one is started.",
    ]
    assert local.statuses(last_error="GiveUp: down") == {"pending": 1, "discarded": 1}
    assert "Cancelled." not in words(page_of(operator, cancelled))

    operations.cancel(cancelled.event)
    assert operations.replay(cancelled.event, "mail", again=True) == 1
    assert cancelled.event.deliveries.get().last_error == ""


def test_a_deliverys_page_and_history_tell_who_did_what_to_it_among_many(local, operator):
    local.subscribe("books", when=lambda data: data["n"])
    event, *_ = publish_group("job", [{"do": "give_up", "n": n} for n in (1, 2, 0)])
    local.run_due()
    press(operator, ask(operator, "delivery", "retry", "?subscriber=books"), "Yes, retry")
    local.run_due()
    colleague = staff(*VIEW, *CHANGE)
    press(colleague, ask(colleague, "delivery", "discard"), "Yes, discard", reason="Out of date.")
    replayed = press(operator, ask(operator, "event", "replay"), "Replay", subscriber="books", again="on")
    assert told(replayed).endswith("1 skipped: the subscriber's filter refuses the event.")

    books, mail = event.deliveries.order_by("subscriber")
    story = (
        "Attempt 1 failed .* Retried by staff-0 .* with 1 other Attempt 2 failed .* "
        "Discarded by staff-1 .* with 4 others Out of date. Replayed by staff-0 "
    )
    assert re.search(story, words(page_of(operator, books)))
    assert re.findall(r"\w+ by staff-\d|Out of date", words(page_of(operator, mail))) == [
        "Discarded by staff-1",
        "Out of date",
    ]
    assert "Out of date" not in words(page_of(staff("view_delivery"), mail))
    assert "staff-1 5 deliveries were discarded." in words(operator.get(f"{APP}/delivery/{mail.pk}/history/"))
    assert "staff-0 2 events were replayed" in words(operator.get(f"{APP}/event/{event.pk}/history/"))


def test_erasing_a_subject_counts_first_and_leaves_no_copy_of_it_or_of_a_reason(local, operator):
    first, second = (publish("job", {}, subject="customer:ada") for _ in range(2))
    other = publish("job", {}, subject="customer:bob")
    question = ask(operator, "delivery", "discard", "?q=customer:ada")
    operations.discard(second.deliveries.all())
    press(operator, question, "Yes, discard", reason="ada has left")
    operations.retry(second.deliveries.all())

    question = press(operator, page_of(operator, first), "Erase all about this subject…")
    assert "Erase 2 events? Subject: customer:ada This cannot be undone." in words(question)
    assert "1 unfinished delivery will be discarded." in words(question)
    assert told(press(operator, question, "Yes, erase")) == "2 events were erased."

    assert list(Event.objects.filter(erased_at=None)) == [other]
    for model in (Event, Delivery, ActionRecord, LogEntry):
        assert not re.search(r"\bada\b", str(list(model.objects.values_list()))), model
    assert "Its event was erased by staff-0" in words(page_of(operator, first.deliveries.get()))
    press(operator, press(operator, page_of(operator, other), "Erase…"), "Yes, erase")
    assert not Event.objects.filter(erased_at=None).exists()


def test_erase_reaches_what_the_first_release_wrote_in_the_log(local, operator):
    event = publish("job", {"do": "give_up ada@example.com"}, subject="order:7")
    local.run_due()
    delivery = event.deliveries.get()
    operations.discard(delivery, "Ada called.")
    tied = [
        (Delivery, delivery.pk, "Reason: Ada wrote."),
        (Delivery, None, f"Reason: Ada wrote. #{delivery.pk}, #0"),
        (Delivery, None, "Reason: Ada called. Subscriber: mail"),
        (Delivery, None, "Search: ADA@example"),
        (Event, None, "Subject: order:7"),
    ]
    others = [
        (Delivery, delivery.pk + 1, "Reason: Bob wrote."),
        (Delivery, None, f"Reason: Bob wrote. #{delivery.pk}0, #0"),
        (Event, None, "Search: order:71"),
        (User, delivery.pk, "Reason: Ada called."),
    ]
    for model, id, typed in tied + others:
        LogEntry.objects.create(
            user=User.objects.get(),
            content_type=ContentType.objects.get_for_model(model),
            object_id=id,
            action_flag=CHANGED,
            change_message=f"Done. {typed}",
        )

    operations.erase(event)

    messages = list(LogEntry.objects.order_by("pk").values_list("change_message", flat=True))
    assert messages == ["Done."] * len(tied) + [f"Done. {typed}" for *_, typed in others]


def test_a_record_is_purged_after_its_rows_and_an_unanswered_question_expires(local, operator, settings):
    kept, purged = (event.deliveries.get() for event in publish_group("job", [{"do": "give_up"}] * 2))
    local.run_due()
    press(operator, page_of(operator, kept), "Retry now")
    unanswered = ask(operator, "delivery", "discard")
    press(operator, act(operator, "delivery", "discard", [purged.pk]), "Yes, discard")
    age_records(hours=25)
    assert told(press(operator, unanswered, "Yes, discard")).startswith("That confirmation page has expired")

    settings.DOMAIN_EVENTS = {"RETENTION": 0}
    assert operations.purge() == 1

    assert list(ActionRow.objects.values_list("action__name", "row_id")) == [("retry", kept.pk)]
    assert ActionRecord.objects.count() == 1


@pytest.mark.django_db(databases=["default", "other"])
def test_actions_work_when_the_users_are_in_another_database(local, operator, settings):
    class EventsApart:
        def db_for_write(self, model, **hints):
            return "other" if model._meta.app_label == "domain_events" else "default"

        db_for_read = db_for_write

    settings.DATABASE_ROUTERS = [EventsApart()]
    delivery = publish_group("job", [{}] * 2)[0].deliveries.get()
    press(operator, ask(operator, "delivery", "discard"), "Yes, discard", reason="Stale.")
    press(operator, ask(operator, "event", "erase"), "Yes, erase")

    assert "Discarded by staff-0" in words(page_of(operator, delivery))
    history = words(operator.get(f"{APP}/delivery/{delivery.pk}/history/"))
    assert "staff-0 2 deliveries were discarded." in history
    assert list(ActionRecord.objects.using("other").values_list("reason", flat=True)) == ["", ""]


def test_no_message_or_notice_capitalises_a_name_or_shows_a_backtick(local, operator):
    local.subscribe("zoo.feed")
    schedule("0 3 * * *", "job", name="zoo.nightly")
    event = publish("job", {"do": "give_up"})
    local.run_due()
    Delivery.objects.filter(subscriber="mail").update(subscriber="zoo.removed")
    shown = []

    def read(response):
        html = operator.get(response.url).text if response.status_code == 302 else response.text
        shown.append(strip_tags(html))
        return response

    for has_manager in (False, True):
        if has_manager:
            add_manager("mail")
        for action, fields in [
            *(("pause", {"subscriber": name}) for name in ("zoo.feed", "zoo.feed", "zoo.fed")),
            *(("publish", {"schedule": name}) for name in ("zoo.nightly", "zoo.unknown")),
        ]:
            read(operator.post(f"{APP}/overview/{action}/", fields | {"next": OVERVIEW}))
        for action in ("retry", "discard", "reopen"):
            if (question := read(ask(operator, "delivery", action))).status_code == 200:
                read(press(operator, question, f"Yes, {action}"))
        read(press(operator, read(ask(operator, "event", "replay")), "Replay", subscriber="zoo.feed"))
        for _ in range(2):
            read(operator.post(f"{APP}/overview/resume/", {"subscriber": "zoo.feed", "next": FAILURES}))
        read(page_of(operator, event))
    read(press(operator, read(ask(operator, "event", "erase")), "Yes, erase"))

    text = " ".join(shown)
    for words_after_name in ("is paused", "was paused", "is resumed", "was not paused", "is not in the code"):
        assert re.search(rf"zoo\.\w+ {words_after_name}", text)
    assert "There is no subscriber named" in text
    assert "No live manager serves the subscriber" in text
    assert re.findall(r".{0,40}(?:Zoo\.|`).{0,40}", text) == []


def test_a_discard_of_what_an_error_search_found_skips_a_delivery_that_was_retried_since(local, operator):
    retried, _ = publish_group("job", [{"do": "give_up refused"}] * 2)
    local.run_due()
    question = ask(operator, "delivery", "discard", "?q=refused")
    operations.retry(retried.deliveries.all())

    response = press(operator, question, "Yes, discard")

    assert told(response) == "1 delivery was discarded. 1 skipped: changed or deleted in the meantime."
    assert response.url == f"{APP}/delivery/?q=refused"
    assert local.statuses() == {"discarded": 1, "pending": 1}
