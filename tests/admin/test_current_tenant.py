"""While a tenant is current, the admin tells nothing about any other, nor about the whole system."""

import re
from itertools import product
from uuid import uuid4

import pytest
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.urls import reverse

from django_domain_events import GiveUp, RetryLater, operations, publish
from django_domain_events.admin.filters import DELIVERY_FILTERS, EVENT_FILTERS
from django_domain_events.models import Delivery, Event
from django_domain_events.models.action import ActionRecord
from django_domain_events.models.bookkeeping import ManagerRecord, SubscriberStats
from django_domain_events.models.group import OpenGroup
from django_domain_events.models.schedules import StoredSchedule
from tests.admin.helpers import APP, act, add_manager, listed, press, told, words

OPEN_TO_TENANTS = ("delivery", "event", "failures")
ROW_ACTIONS = {"retry", "discard", "reopen", "replay", "erase"}


def handler(data, context):
    if data.get("passes_to"):
        publish("job", {"key": "passed"}, tenant=data["passes_to"], subject=f"{data['passes_to']}:passed")
    if data.get("error"):
        raise GiveUp(data["error"])
    if data.get("later"):
        raise RetryLater("1 hour")


@pytest.fixture
def planted(local):
    """Acme's rows, beside those of "zebra" and of no tenant. All that is theirs alone has that word in it."""
    local.subscribe("line", "job", "*.job", handler=handler, ordered_by="key")
    for tenant, word, other in (("acme", "acme", "zebra"), ("zebra", "zebra", "acme"), (None, "zebra", None)):
        own = {"tenant": tenant, "subject": "shop.order:7"}
        publish("job", {"key": "a", "error": f"{word} broke"}, **own)
        publish("job", {"key": "a"}, **own)
        publish("job", {"key": "b", "later": True}, **own)
        name = "job" if tenant == "acme" else "zebra.job"
        publish(name, {"key": "c", "passes_to": other}, tenant=tenant, subject=f"{word}.thing:1")
        publish("job", {"key": "d", "later": True}, then=(f"{word}.done", {}), tenant=tenant)
        operations.set_schedule(f"{word} report", "0 9 * * *", "job", {"key": "e"}, tenant=tenant)
    local.run_due()
    Delivery.objects.filter(event__name="zebra.job").update(subscriber="zebra_gone")
    SubscriberStats.objects.create(subscriber="zebra_gone", span=SubscriberStats.ALL_TIME, start=0)
    add_manager(host="zebra-host")
    operations.pause("line")


def addresses(ids, keys):
    """Every URL of the app's pages by its name, with each of these in place of an id or a key."""
    for page in admin.site._registry.values():
        for pattern in page.urls if page.opts.app_label == "domain_events" else ():
            if pattern.name:
                choices = {"object_id": ids.get(page.opts.model_name), "key": keys, "id": [1]}
                names = list(pattern.pattern.converters)
                for values in product(*(choices.get(name) or ["line"] for name in names)):
                    url = reverse(f"admin:{pattern.name}", kwargs=dict(zip(names, values, strict=True)))
                    yield page.opts.model_name, pattern.name.removeprefix("domain_events_"), url


def seen(response):
    """All that a response tells, without what differs between two requests anyway."""
    text = f"{response.status_code} {response.get('location')} {response.text}"
    text = re.sub(r'name="(csrfmiddlewaretoken|key)" value="[^"]*"|<time .*?</time>', "", text)
    return re.sub(r"\d\d:\d\d:\d\d", "", text)


def test_every_page_is_the_same_whether_or_not_anyone_else_exists(planted, visit_as):
    failed = Delivery.objects.filter(status="failed")
    own, foreign = (failed.get(event__tenant=tenant) for tenant in ("acme", "zebra"))
    causing = Event.objects.get(subject="acme.thing:1")
    caused = Event.objects.get(subject="acme:passed")
    for tenant, subscriber in ((None, "mail"), ("zebra", "line")):
        client = visit_as(tenant)
        press(
            client,
            act(client, "event", "replay", [foreign.event_id]),
            "Replay",
            subscriber=subscriber,
            again=1,
        )
    keys = list(ActionRecord.objects.values_list("key", flat=True))
    members = [Event.objects.exclude(then_uuid=None).get(tenant=tenant) for tenant in ("acme", "zebra")]
    events = [causing, caused, foreign.event, *members]
    ids = {"delivery": [own.pk, foreign.pk], "event": [event.pk for event in events]}
    urls = [url for _, name, url in addresses(ids, keys) if "_question" not in name or "replay" in name]
    texts = ("zebra", "thing 1", "7", "broke", foreign.event.uuid, foreign.event.uuid.hex[:-2])
    searches = [*texts, "in:subscribers gone", "in:tenants zebra", "in:events job"]
    filters = {
        "delivery": [
            *("status=held_back", "tenant=zebra", "tenant=", "subscriber=zebra_gone", "event=zebra.job"),
            *("time=older", "succeeded=hour", "attempt_failed=hour", f"behind={foreign.pk}"),
            f"error_class={own.error_class}&error_place={own.error_location}",
            f"q=%23{foreign.pk}",
            "partition=zebra",
            "target=zebra",
            *(f"group={member.then_uuid}" for member in members),
            *(f"q={text}" for text in searches),
        ],
        "event": [
            "time=hour",
            'subjects=["shop.order:7"]',
            "q=broke",
            "q=line",
            f"q=event {foreign.event_id}",
        ],
        "failures": ["tenant=zebra"],
    }
    tried = {name for queries in filters.values() for name in re.findall(r"(\w+)=", " ".join(queries))}
    assert {spec.parameter_name for spec in (*DELIVERY_FILTERS, *EVENT_FILTERS)} <= tried
    urls += [f"{APP}/{page}/?{query}" for page, queries in filters.items() for query in queries]
    urls += ["/admin/", "/admin/autocomplete/?app_label=domain_events&model_name=delivery&field_name=event"]
    client = visit_as("acme")

    def walk():
        # A redirect's message is shown on the page that it leads to.
        return {url: seen(client.get(url, follow=True)) for url in urls}

    beside_others = walk()
    Event.objects.exclude(tenant="acme").delete()
    OpenGroup.objects.exclude(uuid=members[0].then_uuid).delete()
    for model in (ActionRecord, ManagerRecord, SubscriberStats, StoredSchedule):
        model.objects.all().delete()
    operations.resume("line")
    alone = walk()

    assert [url for url in urls if beside_others[url] != alone[url]] == []
    assert [url for url in urls if "zebra" in alone[url] and "zebra" not in url] == [
        # Its own data says whom it passes to.
        f"{APP}/event/{causing.pk}/change/"
    ]
    assert "acme broke" in alone[f"{APP}/failures/"]
    assert 'id="group-progress"' in alone[f"{APP}/event/{members[0].pk}/change/"]
    assert "1 held back" in alone[f"{APP}/failures/"]
    # The index lists this user's entries in Django's log, those from other tenants too.
    assert alone["/admin/"].count("Replay") == 2
    assert str(foreign.event.uuid) not in alone["/admin/"]


def test_pages_and_actions_of_the_whole_system_are_refused_by_their_address(local, visit_as):
    client = visit_as("acme")
    found = addresses({}, [uuid4()])
    closed = [
        url
        for page, name, url in found
        if page not in OPEN_TO_TENANTS or name.partition("_")[0] not in {*OPEN_TO_TENANTS, *ROW_ACTIONS}
    ]

    some = ("overview", "map", "overview/pause", "overview/forget_backfill", "schedules/1/change")
    assert {f"{APP}/{path}/" for path in some} <= set(closed)
    for url in closed:
        assert client.get(url).status_code == 403, url
        assert client.post(url, {"subscriber": "mail"}).status_code in (403, 405), url
    assert not re.search("/overview/|/map/|/schedules/", client.get(f"{APP}/failures/").text)


@pytest.mark.parametrize("action", sorted(ROW_ACTIONS))
def test_an_action_changes_only_the_current_tenants_rows_however_they_are_chosen(planted, visit_as, action):
    client, model = visit_as("acme"), Event if action in ("replay", "erase") else Delivery
    if action == "reopen":
        operations.discard(Delivery.objects.filter(status="failed"))
    own, others = Event.objects.filter(tenant="acme"), Event.objects.exclude(tenant="acme")

    def stored(events):
        deliveries = Delivery.objects.filter(event__in=events)
        return list(events.order_by("pk").values()), list(deliveries.order_by("pk").values())

    before = stored(own), stored(others)
    foreign_ids = [row["id"] for row in before[1][model is Delivery]]
    table = model._meta.model_name

    assert told(act(client, table, action, foreign_ids)).startswith(("0 ", "No event"))
    question = act(client, table, action, foreign_ids, select_across=1)
    assert "zebra" not in question.text
    address = question.request["PATH_INFO"]
    for tenant in ("zebra", None):
        assert "belongs to another user" in told(visit_as(tenant).post(address, {"subscriber": "mail"}))
    assert (stored(own), stored(others)) == before
    client.post(address, {"subscriber": "mail", "again": 1})

    assert (stored(own) != before[0], stored(others) == before[1]) == (True, True)


def test_a_buttons_key_cannot_continue_what_was_chosen_under_another_tenant(planted, visit_as):
    act(visit_as("zebra"), "delivery", "retry", [1], select_across=1)
    own = Delivery.objects.get(status="failed", event__tenant="acme")

    url = f"{APP}/delivery/retry/?_selected_action={own.pk}"
    assert visit_as("acme").post(url, {"key": ActionRecord.objects.get().key}).status_code == 403


def test_a_tenant_is_not_told_who_changed_its_row_among_how_many_of_others(planted, visit_as):
    operator, tenant = visit_as(None), visit_as("acme")
    failed = listed(operator, "delivery", status="failed")
    own = Delivery.objects.get(status="failed", event__tenant="acme")
    press(operator, act(operator, "delivery", "discard", failed), "Yes, discard")
    press(tenant, act(tenant, "delivery", "reopen", failed), "Yes, reopen")

    for page in ("change", "history"):
        url = f"{APP}/delivery/{own.pk}/{page}/"
        assert re.search("Discarded by root.* with 2 others.* Reopened by root", words(operator.get(url)))
        shown = words(tenant.get(url))
        assert re.search("Discarded by an operator.* Reopened by root", shown)
        assert "others" not in shown
    assert set(LogEntry.objects.values_list("object_id", "object_repr", "change_message")) == {
        (None, "Discard", "Discard"),
        (None, "Reopen", "Reopen"),
    }
