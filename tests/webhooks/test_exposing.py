"""What leaves, and for which endpoints."""

import json
from datetime import datetime
from decimal import Decimal

import pytest
from django.contrib.auth.models import Group
from django.core import serializers
from django.core.exceptions import ImproperlyConfigured, ValidationError
from pydantic import BaseModel, SecretStr
from standardwebhooks import Webhook

from django_domain_events import DomainEvent, declare_event, event_tenant, operations, publish
from django_domain_events.contrib.webhooks import expose
from django_domain_events.contrib.webhooks.models import Endpoint
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain, override_subscribers

pytestmark = pytest.mark.usefixtures("exposed")


def test_a_request_is_signed_and_holds_the_payload_alone(receiver, make_endpoint):
    class InvoicePaid(DomainEvent, name="billing.invoice_paid"):
        total: Decimal
        margin: int

    expose(InvoicePaid, name="invoice.paid", payload=lambda event: {"total": event.total})
    endpoint = make_endpoint(events=["invoice.*"])
    event = publish(InvoicePaid(total=Decimal("9.50"), margin=3), metadata={"user": "private"})
    drain()

    [request] = receiver.got
    body = Webhook(endpoint.secret).verify(request.body, request.headers)
    assert datetime.fromisoformat(body.pop("timestamp")) == event.published_at.astimezone()
    assert body == {"type": "invoice.paid", "data": {"total": "9.50"}}
    assert "private" not in str(request.headers)


def test_name_and_payload_default_to_the_events_own(receiver, endpoint):
    publish("order.paid", {"id": 1})
    drain()

    assert [(one.json["type"], one.json["data"]) for one in receiver.got] == [("order.paid", {"id": 1})]


def test_eager_mode_sends_at_the_commit(receiver, endpoint, settings, django_capture_on_commit_callbacks):
    settings.DOMAIN_EVENTS = {**settings.DOMAIN_EVENTS, "EAGER": True}
    with django_capture_on_commit_callbacks(execute=True):
        publish("order.paid")
        assert receiver.got == []

    assert endpoint.requests.get().status == 200


def test_only_what_is_exposed_leaves(receiver, make_endpoint):
    class Parent(DomainEvent, name="parent"): ...

    class Child(Parent, name="child"): ...

    expose(Parent)
    endpoint = make_endpoint(events=["*"])
    assert not publish("order.refunded").deliveries.exists()
    child = publish(Child())
    operations.replay(child, "webhooks.send", target=endpoint.id)
    drain()

    assert receiver.got == []


def test_a_payload_for_a_name_gets_the_data_though_a_parent_class_is_exposed(receiver, make_endpoint):
    class Placed(DomainEvent, name="order.placed"):
        id: int

    class Rushed(Placed, name="order.rushed"): ...

    expose(Placed)
    expose("order.rushed", payload=lambda data: data["id"])
    make_endpoint()
    publish(Rushed(id=7))
    drain()

    assert [one.json["data"] for one in receiver.got] == [7]


def test_the_projects_defaults_tie_no_requests_together(receiver, make_endpoint, settings):
    defaults = {"ordered_by": "id", "dedupe_by": "id"}
    settings.DOMAIN_EVENTS = settings.DOMAIN_EVENTS | {"SUBSCRIBER_DEFAULTS": defaults}
    expose("order.placed")
    make_endpoint()
    receiver.answer(500)
    for _ in range(2):
        publish("order.placed", {"id": 7})
    drain(raise_errors=False)

    assert len(receiver.got) == 2


def test_an_endpoint_gets_the_names_that_match(receiver, make_endpoint):
    make_endpoint("/orders")
    make_endpoint("/listed", ["user.joined", "order.paid"])
    make_endpoint("/users", ["user.*"])
    make_endpoint("/case", ["Order.*"])
    publish("order.paid")
    drain()

    assert receiver.paths == ["/listed", "/orders"]


def test_an_endpoint_gets_nothing_from_before_it_was_made(receiver, make_endpoint):
    publish("order.paid")
    endpoint = make_endpoint()
    publish("order.shipped", after="1 hour")
    drain(advance="2 hours")

    assert [one.json["type"] for one in receiver.got] == ["order.shipped"]
    assert endpoint.resend("1 day") == 1


@pytest.mark.parametrize("tenant", ["acme", "Acme", None])
def test_an_endpoint_gets_only_its_own_tenants_events(receiver, make_endpoint, tenant):
    for owner in ("acme", "Acme", "acme ", None):
        make_endpoint(f"/{owner}".replace(" ", "-"), tenant=owner)
    publish("order.paid", tenant=tenant)
    drain()

    assert receiver.paths == [f"/{tenant}"]


def test_a_replay_cannot_send_another_tenants_event(receiver, make_endpoint):
    endpoint = make_endpoint(tenant="acme")
    operations.replay(publish("order.paid", tenant="globex"), "webhooks.send", target=endpoint.id)

    assert drain() == {"succeeded": 1, "discarded": 1}
    assert receiver.got == []


def test_the_tenant_defaults_to_the_current_one(make_endpoint):
    group = Group.objects.create(name="customer")
    with event_tenant("acme"):
        made = [make_endpoint(), make_endpoint(tenant=None), make_endpoint(tenant=group)]

    assert [endpoint.tenant for endpoint in made] == ["acme", None, str(group.pk)]
    assert Endpoint.objects.get(tenant=group) == made[2]


def test_endpoints_are_found_a_page_at_a_time(receiver, monkeypatch):
    monkeypatch.setattr("django_domain_events.contrib.webhooks.outbound.subscriber._PAGE_SIZE", 2)
    Endpoint.objects.bulk_create(Endpoint(url=f"{receiver.url}/{n}", events=["*"]) for n in range(5))
    publish("order.paid")
    drain()

    assert receiver.paths == ["/0", "/1", "/2", "/3", "/4"]


def test_an_event_stored_under_a_former_name_is_resent(receiver, make_endpoint):
    endpoint = make_endpoint(events=["cart.*"])
    publish("basket.left")
    declare_event("cart.left", aliases=["basket.left"])
    expose("cart.left")

    assert endpoint.resend("1 hour") == 1
    drain()
    assert [one.json["type"] for one in receiver.got] == ["cart.left"]


def test_a_payload_that_raises_fails_without_blaming_the_endpoint(receiver, endpoint):
    expose("order.lost", payload=lambda data: data["missing"])
    for _ in range(6):
        publish("order.lost", {})
    assert drain(raise_errors=False) == {"succeeded": 6, "failed": 6}
    publish("order.paid")
    drain()

    assert len(receiver.got) == 1
    assert "The payload of order.lost failed" in Delivery.objects.filter(status="failed")[0].last_error


@pytest.mark.django_db(databases=["default", "other"])
def test_an_event_in_another_database_fails_visibly(endpoint):
    publish("order.paid", using="other")

    assert drain(using="other", raise_errors=False) == {"failed": 1}
    assert "same database" in Delivery.objects.using("other").get().last_error


def test_an_endpoint_from_a_fixture_does_not_depend_on_the_ids_of_events(receiver, make_endpoint):
    publish("order.paid")

    assert "after_event_id" not in serializers.serialize("json", [make_endpoint()])


def test_an_exposure_ends_with_the_test_that_made_it(receiver, endpoint):
    with override_subscribers(keep=True):
        expose("order.lost")
        assert publish("order.paid").deliveries.exists()
    Event.objects.all().delete()

    assert not publish("order.lost").deliveries.exists()
    expose("order.lost")


def test_a_pydantic_event_with_a_secret_leaves_only_through_a_payload_function(receiver, make_endpoint):
    class Invited(BaseModel):
        user_id: int
        code: SecretStr

    declare_event("team.invited", event_class=Invited)
    with pytest.raises(ImproperlyConfigured, match=r"secret type\. Say what customers get"):
        expose(Invited)
    expose(Invited, payload=lambda event: event.model_dump(exclude={"code"}))
    make_endpoint(events=["team.*"])

    publish(Invited(user_id=1, code="sesame"))
    drain()

    assert json.loads(receiver.got[0].body)["data"] == {"user_id": 1}


@pytest.mark.parametrize("payload", [None, dict])
def test_a_secret_that_expose_could_not_see_is_not_sent(receiver, make_endpoint, payload):
    class Invited(BaseModel):
        code: SecretStr

    expose("team.invited", payload=payload)
    declare_event("team.invited", event_class=Invited)
    make_endpoint(events=["team.*"])

    publish(Invited(code="sesame"))
    drain(raise_errors=False)

    assert receiver.got == []
    assert "holds a secret" in Delivery.objects.get(status="failed").last_error


async def later(event): ...


@pytest.mark.parametrize(
    ("event", "options", "problem"),
    [
        ("order.paid", {"name": "other"}, "exposed already"),
        ("order.*", {}, r"free of '\*'"),
        (DomainEvent, {}, "class with a name"),
        ("new", {"name": "a.*"}, "name must be"),
        ("new", {"name": ""}, "name must be"),
        ("new", {"payload": {}}, "function of one event"),
        ("new", {"payload": lambda: 1}, "function of one event"),
        ("new", {"payload": later}, "function of one event"),
    ],
)
def test_a_mistake_in_expose_is_refused(event, options, problem):
    with pytest.raises(ImproperlyConfigured, match=problem):
        expose(event, **options)


@pytest.mark.parametrize("events", ["order.*", [], None, [""], [1], ["a\0"], {"a": 1}])
def test_events_must_be_a_list_of_patterns(receiver, events):
    with pytest.raises(ValidationError, match="events must be a list"):
        Endpoint.objects.create(url=receiver.url, events=events)
