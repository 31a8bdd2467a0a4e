from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.utils import timezone
from prometheus_client import CollectorRegistry

from django_domain_events import Partition, event_tenant, operations, publish, publish_group
from django_domain_events.contrib.prometheus import DomainEventsCollector
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.partitions import backlogs
from django_domain_events.testing import drain
from tests.management.domain_events import run, run_json
from tests.support import internals


@pytest.fixture
def troubled(recorded):
    """The subscriber's breaker is open. So is one partition's, one is backing off, and one is paused."""
    recorded(partition=Partition(concurrency=1, breaker=True), breaker=True)
    for tenant in ("open", "held"):
        publish("job", tenant=tenant)
    drain()
    for tenant, count in {"open": 1, "held": 2, "busy\x1b[2J\n": 4}.items():
        publish_group("job", [{}] * count, tenant=tenant)
    operations.pause("job", tenant="paused")
    soon = timezone.now() + timedelta(minutes=10)
    internals.partition_state("open").update(breaker_open_until=soon)
    internals.partition_state("held").update(held_until=soon)
    SubscriberState.objects.update(breaker_open_until=soon)


def test_status_shows_the_busiest_and_the_held_partitions(troubled):
    text = run("status")
    lines = [" ".join(line.split()) for line in text.partition("Partitions of job\n")[2].splitlines()]
    [one] = run_json("status")["subscribers"]

    assert "breaker open (probes in " in text.partition("Partitions of job")[0]
    assert lines[1].startswith("4 ")
    assert lines[1].endswith(r"busy\x1b[2J\n")
    assert "backing off for " in lines[2]
    assert lines[2].endswith(" held")
    assert "breaker open (probes in " in lines[3]
    assert lines[3].endswith(" open")
    assert lines[4:] == ["0 - paused paused", "In all: 1 paused, 1 backing off, 1 with an open breaker."]
    assert one["open_breaker"]["is_probing"] is False
    assert [each["partition"] for each in one["partitions"]["restricted"]] == ["open", "held", "paused"]
    assert [each["backlog"] for each in one["partitions"]["busiest"]] == [4, 2, 1]
    assert run_json("partitions job --limit 1")["busiest"][0]["partition"] == "busy\x1b[2J\n"


def test_metrics_count_held_partitions_and_name_none(troubled):
    registry = CollectorRegistry()
    registry.register(DomainEventsCollector())
    samples = [sample for metric in registry.collect() for sample in metric.samples]
    values = {sample.name.removeprefix("domain_events_"): sample.value for sample in samples}

    assert (values["breaker_open"], values["backing_off"], values["backlog_deliveries"]) == (1, 0, 7)
    assert [values[f"{kind}_partitions"] for kind in ("paused", "breaker_open", "backing_off")] == [1, 1, 1]
    assert {name for sample in samples for name in sample.labels} == {
        "database",
        "subscriber",
        "queue",
        "outcome",
    }


@pytest.mark.parametrize("which", ["", "--tenant open", "--partition held", "--partition paused"])
def test_resume_ends_every_kind_of_hold(troubled, which):
    changes = [
        run_json(f"resume job {which} {flag}")["changed"] for flag in ("--dry-run", "", "--dry-run", "")
    ]

    assert changes == [1, 1, 0, 0]


def test_the_busiest_partition_is_found_among_more_than_are_counted(recorded, monkeypatch):
    monkeypatch.setattr(backlogs, "ROWS_READ_WHOLE", 1)
    monkeypatch.setattr(backlogs, "PARTITIONS_COUNTED", 1)
    recorded()
    for tenant in range(8):
        publish("job", tenant=tenant)
    publish_group("job", [{}] * 9, tenant="acme")

    found = run_json("partitions job")

    assert (found["busiest"][0]["partition"], found["busiest"][0]["backlog"]) == ("acme", 9)
    assert found["counted_all"] is False


def test_a_partition_is_paused_and_limited(recorded):
    calls = recorded(partition=Partition(by="carrier", concurrency=5))
    publish_group("job", [{"carrier": "ups"}, {"carrier": None}, *[{"carrier": "dhl"}] * 3])

    assert run("pause job --partition ups") == "Paused job, partition ups.\n"
    assert run("pause job --shared") == "Paused job, partition (shared).\n"
    assert run("limit job --partition dhl --rate 1/hour --dry-run").startswith("Would change")
    assert run_json("limit job --partition dhl --rate 1/hour --concurrency 3")["changed"] == 1
    assert run_json("limit job --partition dhl --concurrency declared")["changed"] == 1
    drain()

    assert [call.partition for call in calls] == ["dhl"]
    one = run_json("partitions job --partition dhl")
    assert (one["backlog"], one["own_concurrency"], one["own_rate"]) == (2, None, "1/hour")


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("pause job --partition ''", "The value is empty"),
        ("pause job --partition a --shared", "only one of"),
        ("pause job plain --partition a", "partition=False"),
        ("limit job --rate 1/hour", "Name a partition"),
        ("limit job --tenant a", "Give a concurrency"),
        ("limit job --tenant a --concurrency 0", "concurrency must be"),
        ("limit job --tenant a --concurrency many", "concurrency must be"),
        ("limit job --tenant a --rate fast --dry-run", "rate must be"),
    ],
)
def test_a_bad_command_changes_nothing(recorded, line, error):
    recorded()
    recorded(name="plain", partition=False)

    with pytest.raises(CommandError, match=error):
        run(line)
    assert not PartitionState.objects.exists()


@pytest.mark.parametrize("line", ["partitions job", "limit job --tenant acme --concurrency 9"])
def test_a_tenant_can_neither_see_nor_limit_partitions(recorded, line):
    recorded()

    with event_tenant("acme"), pytest.raises(CommandError, match="concerns the whole system"):
        run(line)


def test_one_partitions_backlog_is_discarded(recorded):
    calls = recorded(partition="carrier")
    publish_group("job", [{"carrier": "ups"}, {"carrier": "ups"}, {"carrier": "dhl"}])

    assert run_json("discard --partition ups --noinput")["changed"] == 2
    drain()
    assert [call.partition for call in calls] == ["dhl"]


def test_resuming_a_subscriber_tells_of_the_partitions_that_stay_held(troubled):
    unchanged = "Its partitions are unchanged: 1 paused, 1 backing off, 1 with an open breaker."

    assert run("resume job").startswith(f"Resumed job. {unchanged}")
    assert run("resume job").startswith(f"job is not paused. {unchanged}")
    assert run("resume job --tenant open").strip() == "Resumed job, partition open."
