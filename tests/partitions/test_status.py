from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from django_domain_events import Partition, operations, publish, publish_group
from django_domain_events.backends import database, partition_counts
from django_domain_events.models import Delivery
from django_domain_events.models.partitions import PartitionWakeup
from django_domain_events.operations.status import read_status
from django_domain_events.queue.partitions import backlogs
from django_domain_events.queue.states import states
from django_domain_events.testing import drain, override_subscribers
from tests.operations.states import add_manager
from tests.support import internals


def backlog(tenant, count, **options):
    publish_group("job", [{}] * count, tenant=tenant, pace=False, **options)


def status():
    [one] = read_status().subscribers
    return one


def verdict():
    one = status()
    return one.waits_for, one.overdue


def listed(state):
    return Delivery.objects.filter(states(database().now())[state].indexed).count()


def test_deliveries_in_partitions_are_counted_as_they_are_listed(recorded):
    recorded()
    backlog("acme", 3)
    internals.pass_time(100)
    with override_subscribers():
        recorded(name="renamed", aliases=["job"])
        backlog("acme", 2)
        backlog(None, 1)
        backlog("globex", 4, after="1 day")
        # As the first release discards and retries: both leave ready_at set.
        first, second = Delivery.objects.filter(event__tenant="globex")[:2]
        Delivery.objects.filter(id=first.id).update(status="discarded", finished_at=timezone.now())
        Delivery.objects.filter(id=second.id).update(due_at=timezone.now() - timedelta(seconds=1))

        one = status()

    assert (str(one.backlog), str(one.scheduled), str(one.held_back)) == ("7", "2", "0")
    assert (listed("due"), listed("scheduled"), listed("held_back")) == (7, 2, 0)
    assert 100 <= one.oldest_due_seconds < 200


def test_a_removed_subscriber_is_found_by_its_deliveries_in_partitions(recorded):
    recorded()
    backlog("acme", 2)

    with override_subscribers():
        assert (status().name, status().backlog.value, status().unserved) == ("job", 2, True)


def test_a_project_without_partitions_makes_no_query_for_them(recorded):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            read_status()
        return [query["sql"] for query in captured]

    recorded()
    publish("job")
    plain = queries()
    publish("job", tenant="acme")

    # One of them only asks, along with the subscribers' own states, whether partitions have any.
    assert len([sql for sql in plain if "partitionstate" in sql or "first_rows" in sql]) == 1
    assert len(queries()) > len(plain)


def test_due_deliveries_are_counted_exactly_beside_more_scheduled_ones_than_are_read(recorded, monkeypatch):
    monkeypatch.setattr(backlogs, "ROWS_READ_WHOLE", 5)
    recorded()
    for tenant in range(8):
        backlog(tenant, 2, after="1 day")
    backlog("paused", 3)
    operations.pause("job", tenant="paused")
    drain()
    backlog("acme", 4)
    assert (str(status().backlog), str(status().scheduled)) == ("7", "16")

    monkeypatch.setattr(backlogs, "PARTITIONS_COUNTED", 3)
    assert (str(status().backlog), status().scheduled.capped) == ("7", True)

    monkeypatch.setattr(backlogs, "ROWS_COUNTED", 2)
    assert status().backlog.capped


def test_a_paused_partition_is_not_overdue_but_a_stuck_one_beside_it_is(recorded):
    recorded()
    add_manager("job")
    operations.pause("job", tenant="acme")
    backlog("acme", 2)
    drain()
    internals.pass_time(400)
    assert verdict() == ("partition_resume", False)
    assert status().oldest_due_seconds >= 400
    assert status().partitions.paused == 1

    backlog("globex", 1)
    PartitionWakeup.objects.all().delete()
    internals.pass_time(400)
    assert verdict() == ("turn", True)


def test_a_resumed_partition_gets_time_to_catch_up(recorded):
    recorded()
    add_manager("job")
    operations.pause("job", tenant="acme")
    backlog("acme", 1)
    internals.pass_time(400)
    operations.resume("job", tenant="acme")
    assert (status().catching_up, status().overdue) == (True, False)

    internals.pass_time(400)
    assert (status().catching_up, status().overdue) == (False, True)


@pytest.mark.parametrize("limit", [{"rate": "1/hour"}, {"concurrency": 1}], ids=str)
def test_a_partitions_limit_explains_its_backlog_only_while_it_is_in_use(recorded, limit, settings):
    settings.DOMAIN_EVENTS = {"MAX_TIMEOUT": "1 hour"}
    recorded(partition=Partition(**limit))
    add_manager("job")
    backlog("acme", 3)
    claim = internals.claim("job", seconds=900)
    internals.pass_time(400)
    assert verdict() == ("partition_limit", False)

    internals.run(claim)
    internals.pass_time(4000)
    assert verdict() == ("turn", True)


def test_partitions_are_counted_behind_one_with_many_deliveries(recorded, monkeypatch):
    monkeypatch.setattr(backlogs, "ROWS_READ_WHOLE", 1)
    monkeypatch.setattr(partition_counts, "_ENTRIES_PER_PAGE", 2)
    recorded()
    for tenant in range(3):
        backlog(tenant, 3, after="1 day")

    assert str(status().scheduled) == "9"
