"""Plants secrets in all stored text, and looks for them on every page and in every command's output."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from html import unescape
from io import StringIO
from urllib.parse import urljoin, urlsplit

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission
from django.core.management import call_command
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from django_domain_events import Discard, DomainEvent, GiveUp, RetryLater, RetryPolicy, publish, subscribe
from django_domain_events.models import Delivery
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations import set_schedule
from tests.admin.helpers import VIEW, press, staff, words
from tests.testapp.models import Note

pytestmark = pytest.mark.urls("tests.admin.back_office")

APP = "/office/domain_events"
# Every secret has this in it. Nobody is shown one.
SECRET = "s3cr3t"
# Every other stored text has this in it. Only users who may view events are shown it.
PRIVATE = "pr1vate"


@dataclass
class Login:
    code: str = f"{SECRET}-nested-default"


@pytest.fixture
def note(local):
    """An object with two events about it, each in a group. A schedule that cannot publish has a third."""
    note = Note.objects.create()

    class Charged(DomainEvent, name="charged", subject="testapp.note:{note}"):
        note: int
        name: str
        headers: list[list[str]]
        url: str
        cvv: str
        auth: Login = field(default_factory=Login)
        api_token: str = f"{SECRET}-default"

    def quoted(event, context):
        bare = (
            event.api_token,
            event.cvv,
            event.auth.code,
            event.headers[0][1],
            event.url.rpartition("=")[2],
        )
        return f"{event.name} {' '.join(bare)} {context.metadata['session_id']} {event!r}"

    @subscribe(Charged, name="careless", ordered_by="note")
    def careless(event, context):
        publish("caused", {"name": event.name, "password": event.api_token})
        raise GiveUp(quoted(event, context)) from OSError(f"https://ada:{SECRET}-of-no-event@bank.example")

    @subscribe(Charged, name="discarding")
    def discarding(event, context):
        raise Discard(quoted(event, context))

    @subscribe(Charged, name="by_hand", retry=RetryPolicy(initial_delay="5 minutes"))
    def by_hand(event):
        raise ValueError(f"{event.name} {event.cvv}")

    for number in range(2):
        secret = f"{SECRET}-{number}"
        headers, url = [["Authorization", f"Bearer {secret}h"]], f"https://a.example/?token={secret}u"
        event = Charged(note=note.pk, name=PRIVATE, headers=headers, url=url, cvv=f"{secret}c")
        then = "finished", {"name": PRIVATE, "password": f"{secret}t"}
        publish(event, metadata={"session_id": f"{secret}m", "user": PRIVATE}, then=then)
    local.run_due()
    set_schedule("charge", "0 0 1 1 *", event)
    StoredSchedule.objects.update(failing_since=1, error=f"ValueError: {PRIVATE} {event.cvv}")

    row = Delivery.objects.filter(subscriber="by_hand").earliest("id")
    operator = staff(*VIEW, "discard_delivery")
    question = press(operator, operator.get(f"/office/domain_events/delivery/{row.pk}/change/"), "Discard")
    reason = f"{PRIVATE} gave {row.event.data['cvv']}"
    press(operator, question, "Yes, discard", reason=reason)
    # The first release copied the reason into the admin's log.
    assert LogEntry.objects.update(change_message=f"1 delivery was discarded. Reason: {reason}.")
    assert local.statuses(subscriber="by_hand", status="discarded")
    return note


def crawl(note, *permissions):
    """Follow every link, and submit every form and list action. Returns each answer's text by its URL."""
    client = staff(*permissions, "view_note")
    left, seen, pages = ["/office/", f"/office/testapp/note/{note.pk}/change/"], set(), {}

    def is_new(url, *more):
        # Filters combine without end, so take a list once with each first parameter.
        parts = urlsplit(url)
        kind = (parts.path, parts.query if "map" in parts.path else parts.query.partition("=")[0], *more)
        return kind not in seen and not seen.add(kind)

    while left:
        if not is_new(url := left.pop()):
            continue
        response = client.get(url, follow=True)
        assert response.status_code in (200, 403), url
        pages[url] = page = response.text
        links = (urljoin(url, unescape(link)) for link in re.findall(r'<a [^>]*?href="([^"#]+)', page))
        # From Python 3.14 on, urljoin keeps a question mark that nothing follows.
        left += [link.removesuffix("?") for link in links if link.startswith(APP)]
        for target, data in forms(url, page):
            if target.startswith(APP) and is_new(urlsplit(target).path, "POST", str(data.get("action"))):
                with transaction.atomic():
                    pages[f"POST {target} {data.get('action')}"] = client.post(target, data, follow=True).text
                    transaction.set_rollback(True)
    return pages


def forms(url, page):
    """Each form's URL and data, with all rows ticked. A list's form comes once for each of its actions."""
    for opening, form in re.findall(r'(<form [^>]*method="post"[^>]*>)(.*?)</form>', page, re.DOTALL):
        target = urljoin(url, unescape("".join(re.findall(r'action="([^"]*)"', opening))))
        data = {}
        for name, value in re.findall(r'<input [^>]*?name="([^"]*)" value="([^"]*)"', form):
            data.setdefault(name, []).append(unescape(value))
        actions = re.findall(r'<option value="(\w+)"', form)
        for more in [{"action": action, "index": 0} for action in actions] or [{}]:
            yield target, data | more


def leaks(pages, text):
    return {url: page[page.index(text) - 80 :][:120] for url, page in pages.items() if text in page}


def permissions():
    return set(
        Permission.objects.filter(content_type__app_label="domain_events").values_list("codename", flat=True)
    )


def test_no_page_shows_a_secret_even_with_every_permission(note):
    pages = crawl(note, *permissions())

    assert leaks(pages, SECRET) == {}
    shown = " ".join(leaks(pages, PRIVATE))
    for place in (
        "/note/",
        "/failures/",
        "/delivery/ ",
        "/delivery/?",
        "/event/",
        "/history/",
        "/schedules/",
    ):
        assert place in shown + " "
    for text in ("<textarea", 'id="group"'):
        assert any(text in page and PRIVATE in page for page in pages.values())
    assert any("default hidden by the REDACT" in page and "map" in url for url, page in pages.items())
    assert any(url.startswith("POST") and "Yes, discard" in page for url, page in pages.items())


def test_no_page_shows_stored_text_without_the_permission_to_view_events(note):
    pages = crawl(note, *permissions() - {"view_event"})
    assert leaks(pages, SECRET) == leaks(pages, PRIVATE) == {}
    assert "GiveUp · tests/admin/test_secrets.py:" in pages[f"{APP}/delivery/"]


def test_no_single_permission_shows_more(note):
    # With view_delivery alone, the pages are some of those in the test above.
    for permission in permissions() - {"view_delivery"}:
        pages = crawl(note, permission)
        assert leaks(pages, SECRET) == {}
        assert permission == "view_event" or leaks(pages, PRIVATE) == {}


def test_search_confirms_no_secret_and_no_text_that_the_user_may_not_read(note):
    def finds(client, term):
        return bool(client.get(f"{APP}/delivery/", {"q": term}).context["cl"].result_list)

    reader, other = staff(*VIEW), staff("view_delivery")
    assert [finds(reader, term) for term in (PRIVATE, SECRET, f"{PRIVATE} s")] == [True, False, False]
    assert not finds(other, PRIVATE)


def command(*arguments):
    output = StringIO()
    call_command("domain_events", *map(str, arguments), stdout=output, stderr=output)
    return output.getvalue()


def test_no_command_prints_or_confirms_a_secret(note):
    rows = Delivery.objects.select_related("event")
    reports = [
        *(["show", id] for id in {id for row in rows for id in (row.pk, row.event.uuid)}),
        *(["list"], ["list", "events"], ["failures", "--tracebacks"], ["status"], ["catalog"]),
    ]
    reports += [[*report, "--json"] for report in reports]
    reports += [["catalog", "--format", name] for name in ("markdown", "asyncapi")]

    assert leaks({str(report): command(*report) for report in reports}, SECRET) == {}
    assert PRIVATE in command("list", "--error", PRIVATE.upper())
    assert command("list", "--error", SECRET) == "No deliveries match.\n"


def test_a_hidden_value_says_why(note):
    row = Delivery.objects.filter(subscriber="careless").earliest("id")
    page = staff(*VIEW).get(f"{APP}/delivery/{row.pk}/change/")

    assert "in names: api, auth, authorization, cvv, session_id." in words(page)
    assert '<abbr title="Hidden, because the REDACT setting' in page.text
    assert "******** stands for a value that DOMAIN_EVENTS['REDACT']" in command("show", row.pk)
    assert "default hidden by REDACT" in command("catalog")


def test_a_list_reads_only_the_payloads_of_rows_with_an_error_and_in_one_query(note, local):
    fine = publish("job")
    local.run_due()

    for client, expected in ((staff(*VIEW), 1), (staff("view_delivery"), 0)):
        with CaptureQueriesContext(connection) as queries:
            rows = client.get(f"{APP}/delivery/").context["cl"].result_list
        assert sum(bool(re.search(r"\Widempotency_hash\W", query["sql"])) for query in queries) == expected
        assert [Delivery.event.is_cached(row) for row in rows if row.event_id == fine.pk] == [False]


def test_a_page_of_many_large_events_leaves_the_later_errors_to_their_own_pages(local):
    note, client = Note.objects.create(), staff(*VIEW, "view_note")
    for _ in range(5):
        publish("job", {"do": f"give_up {PRIVATE}", "text": "a" * 255_000}, subject=note)
    local.run_due()

    for url in (f"{APP}/delivery/", f"/office/testapp/note/{note.pk}/change/"):
        with CaptureQueriesContext(connection) as queries:
            page = words(client.get(url))
        assert (page.count(f"GiveUp: {PRIVATE}"), page.count("GiveUp · ")) == (4, 1)
        assert page.count("This page's events are too large to redact them all.") == 1
        assert sum(bool(re.search(r"\Widempotency_hash\W", query["sql"])) for query in queries) == 1

    for row in Delivery.objects.all():
        Delivery.objects.filter(pk=row.pk).update(error_location=f"line {row.pk}")
    page = client.get(f"{APP}/failures/").text
    assert (page.count('class="de-traceback"'), page.count("is on the delivery")) == (4, 1)


def test_a_long_payload_is_whole_redacted_and_escaped_but_not_coloured(local):
    event = publish("job", {"rows": [{"n": n} for n in range(3000)], "token": SECRET, "last": "<i>"})

    page = staff(*VIEW).get(f"{APP}/event/{event.pk}/change/").text
    assert "&quot;n&quot;: 2999" in page
    assert "&lt;i&gt;" in page
    assert SECRET not in page
    assert "de-literal" not in page


def test_the_error_of_a_batch_keeps_no_secret_of_another_event(local):
    @subscribe("charge", name="all", batch=True, retry=RetryPolicy(max_age="1 hour"))
    def charge_all(events):
        raise RetryLater("1 minute") from ValueError(" ".join(event["token"] for event in events))

    for number in range(2):
        publish("charge", {"token": f"{SECRET}-{number}"})
    Delivery.objects.update(retrying_since=timezone.now() - timedelta(hours=2))
    local.run_due()

    shown = command("show", Delivery.objects.earliest("id").pk)
    assert "ValueError: ******** ********" in shown
