import json
import re
from html import unescape

import pytest
from django.utils.html import strip_tags

from django_domain_events import RetryPolicy, operations, publish, publish_group, subscribe
from django_domain_events.admin import causes
from django_domain_events.models import Delivery, Event
from tests.admin.helpers import APP, words
from tests.support.backdating import backdate


def tree(client, event):
    page = client.get(f"{APP}/event/{event.pk}/change/")
    return [(node.name, depth) for node, depth in page.context["tree"].nodes], words(page)


def test_a_long_retry_shows_its_first_and_latest_attempts_and_the_next_try(local, operator):
    local.subscribe("flaky", "call", retry=RetryPolicy.fixed("10 minutes", jitter=0))
    delivery = publish("call", {"do": "fail down"}).deliveries.get()
    for _ in range(28):
        backdate(minutes=11)
        local.run_due()
    page = words(operator.get(f"{APP}/delivery/{delivery.pk}/change/"))
    assert [int(n) for n in re.findall(r"Attempt (\d+) failed", page)] == [*range(1, 6), *range(9, 29)]
    assert "3 attempts are not kept." in page
    assert page.count("Traceback (most recent call last)") == 25
    assert re.search("Next try due in (9|10) minutes", page)


def test_a_discarded_delivery_says_why_and_an_erased_one_offers_nothing(local, operator):
    event = publish("job", {"email": "ada@example.com"})
    path = f"{APP}/delivery/{event.deliveries.get().pk}/change/"
    operations.discard(Delivery.objects.all(), "The customer left.")
    assert all(text in words(operator.get(path)) for text in ("The customer left.", "Reopen", "ada@"))
    operations.erase(event)
    for page in (words(operator.get(path)), words(operator.get(f"{APP}/event/{event.pk}/change/"))):
        assert "Erased" in page
        assert not any(text in page for text in ("Reopen", "Replay", "Erase…", "ada@"))


@pytest.mark.parametrize(
    "data", [None, 0, "", [], {'a": ': ["\\", '"x":', -1.5e-7, True, "Zoë 🙂", "</pre>&amp;", "\x1b[0m"]}]
)
def test_the_json_shown_is_the_json_stored(local, operator, data):
    page = operator.get(f"{APP}/event/{publish('any', data).pk}/change/")
    [shown] = re.findall(r'<pre dir="ltr" class="de-json">(.*?)</pre>', page.text, re.DOTALL)
    assert json.loads(unescape(strip_tags(shown))) == data


def test_sensitive_values_are_hidden_on_every_page(local, operator, settings):
    settings.DOMAIN_EVENTS = {"REDACT": "iban|password"}

    @subscribe("signup", name="careless")
    def careless(data):
        raise ValueError(f"Cannot take {data}")

    data = {"users": [{"Password": "hunter2", "name": "Ada"}]}
    event = publish("signup", data, metadata={"iban": "DE8937040044"})
    local.run_due()
    delivery = event.deliveries.get()
    for path in ("failures/", "delivery/", f"delivery/{delivery.pk}/change/", f"event/{event.pk}/change/"):
        page = operator.get(f"{APP}/{path}")
        assert "Ada" in words(page)
        assert "********" in words(page)
        assert "hunter2" not in page.text
        assert "DE8937" not in page.text


def test_the_tree_shows_causes_and_effects_but_not_siblings(local, operator):
    for name, effects in {"root": ["middle", "sibling"], "middle": ["leaf", "twig"], "leaf": ["bud"]}.items():
        subscribe(name, name=name)(
            lambda data, *, effects=effects: [publish(one) for one in effects] and None
        )
    root = publish("root")
    assert "it has caused none" in tree(operator, root)[1]
    local.run_due()
    middle = Event.objects.get(name="middle")
    assert tree(operator, middle)[0] == [("root", 0), ("middle", 1), ("leaf", 2), ("bud", 3), ("twig", 2)]

    root.delete()
    nodes, page = tree(operator, middle)
    assert nodes[0] == ("middle", 0)
    assert "An earlier cause has been purged." in page


def test_one_can_step_between_a_cause_and_an_effect_that_has_another_correlation_id(local, operator):
    subscribe("root", name="relay")(lambda data: publish("effect", correlation_id="elsewhere") and None)
    publish("root")
    local.run_due()

    for event in Event.objects.all():
        nodes, page = tree(operator, event)
        assert nodes == [("root", 0), ("effect", 1)]
        assert "purged" not in page


def test_in_a_huge_chain_one_can_still_step_up_and_down(local, operator, monkeypatch):
    monkeypatch.setattr(causes, "_MOST_EVENTS", 5)
    subscribe("root", name="fan_out")(
        lambda data: publish_group("job", [{"do": "publish leaf"}] * 12) and None
    )
    publish("root")
    local.run_due()
    nodes, page = tree(operator, Event.objects.filter(name="job").latest("pk"))
    assert nodes == [("root", 0), ("job", 1), ("leaf", 2)]
    assert "This is part of a larger chain." in page
