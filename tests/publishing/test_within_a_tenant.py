"""Keys and subjects count within a tenant."""

import pytest
from asgiref.sync import async_to_sync

from django_domain_events import GiveUp, apublish, declare_event, event_tenant, operations, publish, subscribe
from django_domain_events.models import Event
from django_domain_events.testing import drain, override_subscribers

pytestmark = pytest.mark.django_db

# MySQL's usual collations find the last four equal.
TENANTS = [None, "None", "acme", "Acme", "acme ", "acmé"]


def test_an_idempotency_key_counts_within_a_tenant():
    first = [publish("job", tenant=tenant, idempotency_key="k") for tenant in TENANTS]
    again = [async_to_sync(apublish)("job", tenant=tenant, idempotency_key="k") for tenant in TENANTS]

    assert all(event.created for event in first)
    assert again == first
    assert all("tenant" not in event.get_deferred_fields() for event in again)
    assert [event.tenant for event in again] == TENANTS


def test_an_idempotency_key_counts_within_a_tenant_under_a_former_name():
    first = publish("job.old", tenant="acme", idempotency_key="k")
    declare_event("job.new", aliases=["job.old"])

    assert publish("job.new", tenant="acme", idempotency_key="k") == first
    assert publish("job.new", tenant="globex", idempotency_key="k").created
    assert publish("job.new", idempotency_key="k").created


def publish_two_for_each_tenant():
    for n in (1, 2):
        for tenant in TENANTS:
            publish("job", {"id": 7, "n": n}, tenant=tenant)


@pytest.fixture(params=["publish", "replay", "rekeying"])
def keyed(request):
    """Subscribes a handler to two events of each tenant, which get their keys in one of the three ways."""

    def keyed(handler, **options):
        if request.param == "rekeying":
            with override_subscribers():
                subscribe("job", name="keyed", ordered_by="n", partition=False)(handler)
                publish_two_for_each_tenant()
        elif request.param == "replay":
            publish_two_for_each_tenant()
        subscribe("job", name="keyed", **options)(handler)
        if request.param == "publish":
            publish_two_for_each_tenant()
        elif request.param == "replay":
            operations.replay(Event.objects.all(), to="keyed")

    return keyed


@pytest.mark.parametrize("partition", [True, "id"])
def test_a_failure_holds_back_only_its_own_tenants_key(keyed, partition):
    ran = {tenant: [] for tenant in TENANTS}

    def handler(data, context):
        ran[context.tenant].append(data["n"])
        if context.tenant == "acme":
            raise GiveUp

    keyed(handler, ordered_by="id", partition=partition)
    drain(raise_errors=False)

    assert ran == {tenant: [1] if tenant == "acme" else [1, 2] for tenant in TENANTS}


@pytest.mark.parametrize("partition", [True, "id"])
@pytest.mark.parametrize("keyed", ["publish", "replay"], indirect=True)
def test_an_event_replaces_only_its_own_tenants_duplicates(keyed, partition):
    ran = {tenant: [] for tenant in TENANTS}

    keyed(lambda data, context: ran[context.tenant].append(data["n"]), dedupe_by="id", partition=partition)
    drain()

    assert ran == {tenant: [2] for tenant in TENANTS}


def test_about_finds_the_current_tenants_events_or_those_that_have_none(activate):
    events = {tenant: publish("job", subject="order:7", tenant=tenant) for tenant in TENANTS}

    assert list(Event.objects.about("order:7")) == [events[None]]
    with activate("acme"):
        assert list(Event.objects.about("order:7")) == [events["acme"]]
        for tenant, event in events.items():
            assert list(Event.objects.about("order:7", tenant=tenant)) == [event]
            with event_tenant(tenant):
                found = Event.objects.about("order:7")
            assert list(found) == [event]


def test_a_handler_cancels_only_its_own_tenants_reminder(listen):
    reminded = listen("reminder")
    subscribe("paid", name="paid")(lambda data: operations.cancel(Event.objects.about("order:7")))
    for tenant in ("acme", "globex"):
        publish("reminder", tenant, subject="order:7", tenant=tenant, after="1 hour")

    publish("paid", tenant="acme")
    drain(advance="2 hours")

    assert reminded == ["globex"]


@pytest.mark.only_on("sqlite")
def test_about_reads_the_subjects_events_and_not_all_of_the_tenants():
    for order in ("id", "-id", "published_at"):
        assert "event_subject" in Event.objects.about("order:7", tenant="acme").order_by(order).explain()
