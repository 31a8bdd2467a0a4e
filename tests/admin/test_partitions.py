from datetime import timedelta

import pytest
from django.contrib.admin.models import LogEntry
from django.utils import timezone

from django_domain_events import event_tenant, operations, publish, publish_group
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState
from tests.admin.helpers import APP, CHANGE, VIEW, follow_link, press, staff, told, words
from tests.support import internals

PAGE = f"{APP}/overview/partitions/?subscriber=post"
HOSTILE = "<script>alert(1)</script>&%s\u202e"


@pytest.fixture(autouse=True)
def backlog(local):
    local.subscribe("post", partition="to")
    publish_group("job", [{"to": HOSTILE}] * 3 + [{"to": "ups"}])


def test_the_overview_leads_to_the_busiest_partitions_and_their_deliveries(operator):
    page = follow_link(operator, operator.get(f"{APP}/overview/"), "Partitions")

    assert "<script>alert" not in page.text
    assert "\u202e" not in page.text
    assert r"<script>alert(1)</script>&%s\u202e 3 " in words(page)
    assert follow_link(operator, page, "3").context["cl"].result_count == 3


def test_a_partition_is_paused_and_resumed_and_the_log_does_not_name_it(operator):
    answer = press(operator, operator.get(PAGE), "Pause")
    assert told(answer).startswith("A partition of post is paused")
    assert internals.partition_state(HOSTILE).get().paused
    assert "1 paused" in words(operator.get(f"{APP}/overview/"))
    delivery = publish("job", {"to": HOSTILE}).deliveries.get(subscriber="post")
    assert "Its partition is paused" in words(operator.get(f"{APP}/delivery/{delivery.pk}/change/"))

    press(operator, operator.get(PAGE), "Resume")

    assert not internals.partition_state(HOSTILE).get().paused
    entries = list(LogEntry.objects.values_list("object_repr", "change_message"))
    assert len(entries) == 2
    assert "script" not in str(entries)


def test_limits_are_checked_set_once_and_restored(operator):
    def question():
        return press(operator, operator.get(f"{PAGE}&partition=new"), "Limits…")

    def limits():
        return list(internals.partition_state("new").values_list("own_concurrency", "own_rate"))

    asked = question()
    assert "rate must be" in words(press(operator, asked, "Save", rate="fast"))
    assert limits() == []
    press(operator, asked, "Save", concurrency=4, rate="5/Minute")
    press(operator, asked, "Save", concurrency=9)
    assert limits() == [(4, "5/minute")]

    asked = question()
    assert 'value="5/minute"' in asked.text
    press(operator, asked, "Save")
    assert limits() == [(None, None)]


def test_open_breakers_say_when_they_probe_and_can_be_closed(operator):
    operations.set_limits("post", "ups", concurrency=1)
    soon = timezone.now() + timedelta(minutes=10, seconds=30)
    PartitionState.objects.update(breaker_open_until=soon, label=None)
    SubscriberState.objects.update(breaker_open_until=soon)

    overview, page = operator.get(f"{APP}/overview/"), operator.get(PAGE)
    assert "Probes in 10 minutes. Partitions · 1 breaker open" in words(overview)
    assert "The breaker of the subscriber post is open" in words(page)
    assert "ups Breaker open" in words(page)
    press(operator, overview, "Resume")
    press(operator, page, "Resume")

    assert "Breaker open" not in words(operator.get(f"{APP}/overview/")) + words(operator.get(PAGE))


def test_a_link_only_asks(operator):
    asked = operator.get(f"{APP}/overview/pause_partition/?subscriber=post&partition=ups", follow=True)
    assert not PartitionState.objects.exists()

    press(operator, asked, "Yes, pause")
    assert internals.partition_state("ups").get().paused


@pytest.mark.parametrize("action", ["pause", "resume", "limit"])
def test_changes_need_the_permission_a_token_and_no_current_tenant(operator, action):
    url, viewer = f"{APP}/overview/{action}_partition/?subscriber=post&partition=ups", staff(*VIEW)

    assert "Pause" not in words(viewer.get(PAGE)).replace("Paused", "")
    assert viewer.post(url).status_code == 403
    assert staff(*VIEW, *CHANGE, enforce_csrf_checks=True).post(url).status_code == 403
    with event_tenant("acme"):
        assert (operator.post(url).status_code, operator.get(PAGE).status_code) == (403, 403)
    assert not PartitionState.objects.exists()


def test_bad_addresses_are_refused(operator):
    assert operator.get(f"{APP}/overview/partitions/?subscriber=%00").status_code == 404
    assert operator.get(f"{PAGE}&partition=%00").status_code == 200
    assert (
        operator.post(f"{APP}/overview/pause_partition/?subscriber=post&partition_key={2**63}").status_code
        == 400
    )
