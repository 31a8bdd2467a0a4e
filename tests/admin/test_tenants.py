"""With no current tenant, the admin shows every tenant's rows and tells them apart."""

import re
from html import escape

import pytest
from django.contrib.auth.models import User
from django.template import Context, Template

from django_domain_events import event_tenant, publish
from django_domain_events.models import Delivery, Event
from tests.admin.back_office import NoteAdmin
from tests.admin.helpers import APP, act, follow_link, listed, press, words
from tests.admin.tenants import ODD, ODD_AS_SHOWN
from tests.management.domain_events import run
from tests.testapp.models import Note


@pytest.fixture
def orders(local):
    """One failed event about order 7 for each of these."""
    tenants = ("acme", "Acme", ODD, None)
    events = {one: publish("job", {"do": "give_up"}, tenant=one, subject="shop.order:7") for one in tenants}
    local.run_due()
    return events


def test_a_project_without_tenants_is_shown_none(local, operator):
    event = publish("job", {}, subject="shop.order:7")

    for page in ("event/", "delivery/?q=7", "event/?tenant=", f"event/{event.pk}/change/"):
        shown = words(operator.get(f"{APP}/{page}"))
        assert ("job" in shown, "tenant" in shown.lower()) == (True, False)


def test_lists_filter_by_a_tenants_exact_text_or_by_none(orders, operator):
    for tenant, event in orders.items():
        assert listed(operator, "event", tenant=tenant or "") == [event.pk]
        assert listed(operator, "delivery", tenant=tenant or "") == [event.deliveries.get().pk]
    assert listed(operator, "event", tenant="ACME") == listed(operator, "event", tenant="No tenant") == []
    assert listed(operator, "event", q="Acme") == [orders["Acme"].pk]
    assert listed(operator, "event", q=" ACME ") == [orders["acme"].pk]
    assert listed(operator, "delivery", q=ODD) == [orders[ODD].deliveries.get().pk]


def test_the_filter_lists_only_the_latest_tenants(local, operator):
    for number in range(30):
        publish("job", {}, tenant=f"shop-{number:02}")

    page = operator.get(f"{APP}/event/", {"tenant": "shop-03"})

    choices = re.findall(r">shop-(\d+)</a></li>", page.text)
    assert choices == [*map(str, range(20, 30)), "03"]
    assert "search for others" in words(page)


def test_a_long_tenant_is_cut_short_in_lists_and_shown_whole_once_it_is_chosen(local, operator):
    tenant = f"first{'W' * 246}last"
    publish("job", {}, tenant=tenant)

    shown = words(operator.get(f"{APP}/delivery/"))

    assert len(re.findall(r"firstW{1,30} \[\.\.\.\] W{1,30}last", shown)) == 2
    assert f"Tenant: {tenant}" in words(operator.get(f"{APP}/delivery/", {"tenant": tenant}))


def test_the_chosen_tenant_stays_chosen_from_the_list_to_its_failures_and_their_actions(orders, operator):
    own = follow_link(operator, operator.get(f"{APP}/delivery/"), f"Tenant: {escape(ODD_AS_SHOWN)}")
    [url] = re.findall(rf'href="({APP}/failures/\?tenant=[^"]*)"', own.text)
    failures = operator.get(url)
    assert f"Tenant: {ODD_AS_SHOWN} \N{MULTIPLICATION SIGN} 1 delivery has failed" in words(failures)

    press(operator, press(operator, failures, "Discard all"), "Yes, discard")

    assert Delivery.objects.get(status="discarded").event == orders[ODD]
    assert operator.get(f"{APP}/failures/?tenant=%00").status_code == 400


@pytest.mark.parametrize("tenant", ["acme", None])
def test_erasing_all_about_a_subject_keeps_to_the_events_tenant(orders, operator, tenant):
    page = operator.get(f"{APP}/event/{orders[tenant].pk}/change/")
    question = press(operator, page, "Erase all about this subject…")
    assert "do not all belong" not in words(question)

    press(operator, question, "Yes, erase")

    assert Event.objects.get(erased_at__isnull=False) == orders[tenant]


def test_a_tenant_stays_text_and_a_question_warns_of_several(orders, operator):
    event = orders[ODD]
    question = act(operator, "event", "erase", [event.pk], "?q=shop.order:7", select_across=1)
    paths = ("event/", f"event/{event.pk}/change/", f"delivery/{event.deliveries.get().pk}/change/")

    assert "These rows do not all belong to one tenant." in words(question)
    for page in (question, *(operator.get(f"{APP}/{path}") for path in paths)):
        assert ODD_AS_SHOWN in words(page)
        assert not re.search("<i>|[\x1b\u202e\u200f]", page.text)


def test_a_delivery_that_waits_in_a_partition_is_due_and_not_held_back(local, operator):
    local.subscribe("ship", "parcel", partition="carrier")
    delivery = publish("parcel", {"carrier": "dhl"}, tenant="acme").deliveries.get()
    later = publish("parcel", {"carrier": "ups"}, after="210 minutes").deliveries.get()
    assert (delivery.due_at, delivery.ready_at is None) == (None, False)

    page = words(operator.get(f"{APP}/delivery/{delivery.pk}/change/"))

    assert re.search(r"First try due \d+ seconds? ago .* Tenant acme Partition dhl .* Next try \d{4}-", page)
    assert "due in 3 hours" in words(operator.get(f"{APP}/delivery/{later.pk}/change/"))
    assert listed(operator, "delivery", status="held_back") == []
    assert listed(operator, "delivery", status="due") == [delivery.pk]
    assert listed(operator, "delivery", status="scheduled") == [later.pk]


@pytest.fixture
def note(local):
    note = Note.objects.create()
    for tenant in ("acme", "globex", None):
        publish(f"of_{tenant}".lower(), {}, subject=note, tenant=tenant)
    return note


def owners(html):
    return re.findall(r"of_<wbr>(\w+)", html)


def test_a_timeline_is_the_current_tenants_unless_the_admin_names_one(note, visit_as, settings, monkeypatch):
    settings.ROOT_URLCONF = "tests.admin.back_office"

    def shown():
        url = f"/office/testapp/note/{note.pk}/change/"
        return [owners(visit_as(tenant).get(url).text) for tenant in (None, "acme", "globex")]

    assert shown() == [["none"], ["acme"], ["globex"]]
    monkeypatch.setattr(NoteAdmin, "get_event_tenant", lambda self, obj: "globex")
    assert shown() == [["globex"], [], ["globex"]]
    monkeypatch.setattr(NoteAdmin, "get_event_tenant", lambda self, obj: None)
    assert shown() == [["none"], [], []]


def test_a_timeline_tells_a_tenant_nothing_of_other_tenants_or_the_managers(local, visit_as, settings):
    settings.ROOT_URLCONF = "tests.admin.back_office"
    note, cause = Note.objects.create(), publish("zebra", {}, tenant="globex")
    Event.objects.filter(pk=publish("job", {}, subject=note, tenant="acme").pk).update(
        causation_id=cause.uuid
    )

    page = words(visit_as("acme").get(f"/office/testapp/note/{note.pk}/change/"))

    assert ("Published by a subscriber" in page, "zebra" in page, "manager" in page) == (True, False, False)


def test_the_tag_takes_a_tenant_but_never_reaches_past_the_current_one(note, rf):
    request = rf.get("/")
    request.user = User.objects.create_superuser("root")

    def draw(arguments=""):
        template = Template("{% load domain_events %}{% event_timeline note " + arguments + " %}")
        return template.render(Context({"note": note, "request": request}))

    assert [owners(draw(text)) for text in ("", "tenant='acme'")] == [["none"], ["acme"]]
    assert "tenant must not be empty" in draw("tenant=misspelt")
    with event_tenant("acme"):
        assert [owners(draw(text)) for text in ("", "tenant='globex'", "tenant=None")] == [["acme"], [], []]


def test_a_failure_names_its_tenant(local, operator, caplog):
    publish("job", {"do": "give_up"}, tenant=ODD)
    local.run_due()

    assert f"Tenant: {ODD_AS_SHOWN}" in words(operator.get(f"{APP}/failures/"))
    assert re.search(rf"Newest tenant:? +{re.escape(ODD_AS_SHOWN)}", run("failures"))
    assert f", tenant {ODD_AS_SHOWN}) failed on attempt 1" in caplog.text

    publish("job", {"do": "give_up"}, tenant="acme")
    local.run_due()

    page = operator.get(f"{APP}/failures/")
    assert "Newest tenant: acme" in words(page)
    assert "1 delivery has failed" in words(follow_link(operator, page, "acme"))


def test_with_a_tenancy_an_idle_subscriber_links_to_its_partitions(local, operator, settings):
    assert "Partitions" not in words(operator.get(f"{APP}/overview/"))
    settings.DOMAIN_EVENTS = {"TENANCY": "tests.support.variable_tenancy.VariableTenancy"}

    assert follow_link(operator, operator.get(f"{APP}/overview/"), "Partitions").status_code == 200
