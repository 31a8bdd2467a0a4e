import re

import pytest
from django.contrib.auth.models import Group
from django.core.management import CommandError

from django_domain_events import event_tenant, publish
from django_domain_events.models import Delivery, Event
from tests.admin.conftest import local  # noqa: F401
from tests.admin.tenants import ODD, ODD_AS_SHOWN
from tests.management.domain_events import run, run_json


@pytest.fixture
def orders(local):  # noqa: F811
    """One failed event about order 7 for each of these."""
    events = {
        tenant: publish("job", {"do": "give_up"}, tenant=tenant, subject="shop.order:7")
        for tenant in ("acme", "a,b", ODD, None)
    }
    local.run_due()
    return events


def tenants(line, *more):
    return {row["tenant"] for row in run_json(line, *more)}


def test_filters_choose_tenants_by_their_exact_text(orders):
    assert tenants("list") == tenants("list events") == set(orders)
    assert tenants("list --tenant a,b") == {"a,b"}
    assert tenants("list events --no-tenant --tenant acme --tenant", ODD) == {None, "acme", ODD}
    assert tenants("list --tenant ACME") == set()
    assert run_json("failures --no-tenant")[0]["count"] == 1
    assert run_json("retry --tenant acme --noinput")["changed"] == 1
    for empty in ("", []):
        with pytest.raises(CommandError, match="--tenant: The value is empty"):
            run("erase --all --noinput", tenant=empty)
    with pytest.raises(CommandError, match="Say which"):
        run("erase --noinput", no_tenant=False)


def test_call_command_takes_a_model_instance_as_the_tenant(local):  # noqa: F811
    group = Group.objects.create(name="Acme Ltd")
    event = publish("job", {}, tenant=group)

    assert str(event.uuid) in run("list events", tenant=group)


@pytest.mark.parametrize("line", ["retry", "discard", "erase", "replay --to mail --again"])
def test_a_subject_of_several_tenants_changes_nothing_until_one_is_named(orders, line):
    line += " --subject shop.order:7 --noinput"
    with pytest.raises(CommandError, match=r"several tenants: '<i>.*', 'a,b', 'acme', no tenant\. Say which"):
        run(line)
    assert Delivery.objects.filter(status="failed").count() == 4

    assert run_json(line, "--no-tenant")["changed"] == 1
    with event_tenant("acme"):
        assert run_json(line)["changed"] == 1
    assert {row.event.tenant for row in Delivery.objects.filter(status="failed")} == {"a,b", ODD}


def test_a_subject_of_one_tenant_needs_no_flag(orders):
    publish("job", {}, tenant="acme", subject="shop.order:8")

    assert run_json("erase --subject shop.order:8 --noinput")["changed"] == 1


def test_under_a_current_tenant_no_other_is_reached(orders):
    foreign = publish("zebra", {}, tenant="a,b")
    Event.objects.filter(pk=foreign.pk).update(causation_id=orders["acme"].uuid)
    delivery = orders[None].deliveries.get()
    Delivery.objects.filter(pk=delivery.pk).update(error_class="Zebra")
    cause = run_json("failures --no-tenant")[0]["id"]
    assert re.search("zebra +- +a,b", run(f"show {orders['acme'].uuid}"))
    refusals = {
        f"show {foreign.uuid}": "There is no event",
        f"show {delivery.pk}": "There is no delivery",
        f"erase {foreign.uuid}": "There is no event",
        f"retry {delivery.pk}": "There is no delivery",
        f"retry --cause {cause}": "No delivery is failing",
        "list --event zebr": r"no event named 'zebr'\.$",
        "list --tenant a,b": "runs under the tenant acme.*Leave out --tenant",
        "erase --no-tenant": "Leave out --no-tenant",
        "publish job --tenant a,b": "runs under the tenant acme",
        **dict.fromkeys(
            ("status", "pause mail", "resume mail", "purge", "contracts --check"), "whole system"
        ),
    }

    with event_tenant("acme"):
        for line, why in refusals.items():
            with pytest.raises(CommandError, match=why):
                run(line)
        assert tenants("list") == tenants("list events --tenant acme") == {"acme"}
        assert [group["count"] for group in run_json("failures")] == [1]
        assert run_json(f"show {orders['acme'].uuid}")["caused"] == []
        assert run_json("erase --all --noinput")["changed"] == 1


def test_publish_takes_a_tenant_or_the_current_one(local):  # noqa: F811
    run("publish job --tenant", ODD)
    run("publish job [{}] --group --tenant 7")
    with event_tenant("acme"):
        run("publish job")
    with pytest.raises(CommandError, match="--tenant must be at most 255"):
        run("publish job --tenant", "x" * 256)

    assert [event.tenant for event in Event.objects.order_by("pk")] == [ODD, "7", "acme"]


def test_tenants_and_partitions_are_shown_as_text_and_only_where_there_are_any(local):  # noqa: F811
    local.subscribe("ship", "parcel", partition="carrier")
    publish("job", {})
    assert not re.search("TENANT|PARTITION", run("list") + run("list events"))
    own = publish("job", {}, tenant=ODD).deliveries.get()
    assert (ODD_AS_SHOWN in run("list"), "PARTITION" in run("list")) == (True, False)
    publish("parcel", {"carrier": "dhl"}, tenant="acme")

    assert re.search("parcel +acme +dhl", run("list"))
    assert [row["partition"] for row in run_json("list")] == ["dhl", ODD, None]
    shown = run(f"show {own.pk}")
    assert shown.count(ODD_AS_SHOWN) == 2
    # It waits in its partition, and for no other delivery.
    assert re.search(r"Next try +\d{4}-", shown)
