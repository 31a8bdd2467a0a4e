import pytest

from django_domain_events import operations, publish
from django_domain_events.models import Delivery
from django_domain_events.testing import drain
from tests.admin.helpers import APP, follow_link, press, words
from tests.targets.helpers import listed

HOSTILE = "<script>alert(1)</script>&%s\u202e"


@pytest.fixture(autouse=True)
def subscriber(local):
    local.subscribe("post", "news", targets=listed)


def shown(response):
    return sorted((row.event_tenant or "", row.target) for row in response.context["cl"].result_list)


def test_each_target_has_a_row_and_is_found_within_the_reachable_tenants(operator, visit_as):
    for tenant in ("acme", "globex"):
        event = publish("news", {"to": [HOSTILE, "bob"]}, tenant=tenant)
    drain()
    delivery = event.deliveries.get(target=HOSTILE)

    for path in ("delivery/", f"delivery/{delivery.pk}/change/", f"event/{event.pk}/change/"):
        page = operator.get(f"{APP}/{path}")
        assert r"<script>alert(1)</script>&%s\u202e" in words(page)
        assert "<script>alert" not in page.text
    assert shown(operator.get(f"{APP}/delivery/", {"q": "Bob"})) == [("acme", "bob"), ("globex", "bob")]
    assert shown(visit_as("acme").get(f"{APP}/delivery/", {"q": "bob"})) == [("acme", "bob")]
    page = operator.get(f"{APP}/delivery/", {"tenant": "globex"})
    assert shown(follow_link(operator, page, "Target: bob")) == [("globex", "bob")]


def test_the_search_says_where_it_stopped_and_goes_on_from_there(operator, monkeypatch):
    monkeypatch.setattr("django_domain_events.admin.search.targets.MOST_IDS", 2)
    publish("news", {"to": ["ada", "bob", "cleo"]})
    drain()

    page = operator.get(f"{APP}/delivery/", {"q": "ada"})

    assert shown(page) == []
    assert shown(follow_link(operator, page, "older targets")) == [("", "ada")]


def test_many_targets_are_counted_where_an_events_deliveries_are_shown(operator):
    few, many = publish("news", {"to": ["ada"]}), publish("news", {"to": list(range(22))})
    drain()
    operations.replay(many, "post", again=True, target=3)

    page = operator.get(f"{APP}/event/{many.pk}/change/")

    assert "Pending post · 1 target Succeeded post · 21 targets" in words(page)
    assert shown(follow_link(operator, page, "1 target")) == [("", "3")]
    assert "post · ada" in words(operator.get(f"{APP}/event/{few.pk}/change/"))
    events = words(operator.get(f"{APP}/event/"))
    assert "1 Pending 22 Succeeded" in events
    assert " 2 Succeeded" in events


def test_one_tenants_target_is_found_and_resumed_among_the_partitions(operator):
    for tenant in ("acme", None):
        operations.pause("post", partition="bob", tenant=tenant)
        publish("news", {"to": ["bob"]}, tenant=tenant)
    drain()
    query = {"subscriber": "post", "partition": "bob", "partition_tenant": "acme"}

    page = operator.get(f"{APP}/overview/partitions/", query)
    assert "bob Tenant: acme Paused 1 " in words(page)
    assert shown(operator.get(page.context["found"][0]["due_url"])) == [("acme", "bob")]
    press(operator, page, "Resume")
    drain()

    assert Delivery.objects.get(status="pending").event.tenant is None
