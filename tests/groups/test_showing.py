import json
from io import StringIO

import pytest
from django.core.management import CommandError, call_command

from django_domain_events import operations, publish, publish_group, subscribe
from django_domain_events.testing import drain, override_subscribers
from tests.admin.conftest import visit_as as visit_as
from tests.admin.helpers import APP, VIEW, follow_link, listed, staff, words
from tests.groups.helpers import DONE, failed, then_events, work


def status(*flags):
    call_command("domain_events", "status", *flags, stdout=(output := StringIO()), no_color=True)
    return output.getvalue()


def test_status_lists_the_oldest_open_groups_and_what_holds_each(finished):
    assert "Open groups" not in status()
    publish("row", "give up", then=DONE, tenant="acme")
    drain(raise_errors=False)
    for _ in range(10):
        publish("row", "ok", then=DONE)
    held = failed().get()

    text, groups = " ".join(status().split()), json.loads(status("--json"))["groups"]

    assert "Open groups, the oldest 10 of 11 THEN TENANT OPENED HELD BY done acme" in text
    assert f"delivery {held.id} of work, failed" in text
    assert groups["open"] == 11
    assert [one["held_by"] for one in groups["oldest"][:2]] == [
        {"id": held.id, "subscriber": "work", "status": "failed"},
        None,
    ]


def test_the_admin_leads_from_an_open_group_to_what_holds_it_and_then_to_its_event(finished):
    publish("row", "give up")
    members = publish_group("row", ["give up", "give up", "later", "ok"], then=DONE)
    drain(raise_errors=False)
    client, own = staff(*VIEW), failed().filter(event__in=members)

    page = follow_link(client, client.get(f"{APP}/overview/"), "done")
    assert "1 of 4 are done. The failed ones hold it until" in words(page)
    assert "Failed work · 2 deliveries Newest Retrying work · 1 delivery Newest" in words(page)
    assert {row.pk for row in follow_link(client, page, "2 deliveries").context["cl"].result_list} == {
        row.pk for row in own
    }
    assert "of 4" not in words(staff("view_event").get(page.request["PATH_INFO"]))
    assert "is not a value of the filter" in client.get(f"{APP}/delivery/", {"group": "7"}).text

    operations.discard(own)
    drain(advance="2 hours")
    page = client.get(f"{APP}/event/{then_events().get().pk}/change/")
    assert "Succeeded 2 deliveries Failed 0 deliveries Discarded 2 deliveries" in words(page)
    assert "was followed by: done" in words(client.get(f"{APP}/event/{members[0].pk}/change/"))


def test_a_tenant_sees_only_its_own_group(finished, visit_as):
    member = publish("row", "ok", then=DONE, tenant="acme")
    own, other = visit_as("acme"), visit_as("other")

    assert "0 of 1 are done" in words(own.get(f"{APP}/event/{member.pk}/change/"))
    assert len(listed(own, "delivery", group=member.then_uuid)) == 1
    assert listed(other, "delivery", group=member.then_uuid) == []


def test_the_check_before_a_deploy_sees_the_event_of_an_open_group(finished, tmp_path):
    def contracts(*flags):
        call_command("domain_events", "contracts", f"--file={tmp_path / 'c.json'}", *flags, stdout=StringIO())

    publish("row", "ok", then=DONE)
    contracts()
    contracts("--database=default")

    with override_subscribers():
        subscribe("row", name="work")(work)
        with pytest.raises(CommandError, match=r"Of 2 unfinished .* 1 would fail"):
            contracts("--database=default")
