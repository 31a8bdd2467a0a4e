"""What a worker does while PostgreSQL must keep dead rows.

The test's own transaction stands in for an old snapshot, since it too keeps every row that it has updated.
"""

from datetime import timedelta

import pytest
import time_machine
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext

from django_domain_events import operations, publish, publish_group
from django_domain_events.models import Delivery
from django_domain_events.models.partitions import PartitionWakeup
from tests.support.backdating import backdate

pytestmark = pytest.mark.only_on("postgresql")

# Enough that polls begin at their cursors, for 0.05 to 0.2 s.
DEAD = 2100


@pytest.fixture
def after_a_backlog(subscriber, start_worker):
    """Returns a worker that has just polled from the front of the index."""

    def after_a_backlog(*, tenant=None, size=DEAD, **options):
        subscriber("mail", **options)
        # So that no version of these rows lies close to the present.
        publish_group("mail", [{"n": n} for n in range(size)], pace=False, tenant=tenant, after="1 hour")
        backdate(hours=2)
        worker = start_worker()
        while Delivery.objects.filter(finished_at=None).exists():
            worker.run(0.01, mail=1e-5)
        for _ in range(2):
            worker.dispatcher.poll_soon()
            worker.step(after=0.3)
        return worker

    return after_a_backlog


def entries_read(*indexes):
    with connection.cursor() as cursor:
        counts = "SELECT sum(pg_stat_get_xact_tuples_returned(name)) FROM unnest(%s::regclass[]) name"
        cursor.execute(counts, [[f"domain_events_{index}" for index in indexes]])
        return cursor.fetchone()[0]


def step_with_background_poll(worker):
    worker.step()
    worker.dispatcher.background_polls.step()
    worker.step()


def publish_late(*, n=0, **options):
    """As if its transaction had been open for a minute."""
    event = publish("mail", {"n": n}, after="1 hour", **options)
    earlier = timedelta(minutes=61)
    times = {name: F(name) - earlier for name in ("due_at", "ready_at", "first_due_at")}
    Delivery.objects.filter(event=event).update(**times)
    PartitionWakeup.objects.filter(ready_at__gte=event.available_at).update(ready_at=times["ready_at"])


@pytest.mark.parametrize("options", [{}, {"ordered_by": "n"}, {"rate": "100000/second"}, {"tenant": "acme"}])
def test_one_event_reads_none_of_the_dead_entries(after_a_backlog, options):
    worker, indexes = after_a_backlog(**options), ("delivery_due", "delivery_ready", "wakeup_due")
    before = entries_read(*indexes)

    publish("mail", {"n": 0}, tenant=options.get("tenant"))
    worker.dispatcher.notify(["mail"])
    worker.run(0.01, mail=1e-5)

    assert entries_read(*indexes) - before < 100
    assert not Delivery.objects.filter(finished_at=None).exists()


def test_events_of_many_keys_read_only_the_dead_entries_of_those_keys(after_a_backlog):
    worker, keys = after_a_backlog(ordered_by="n"), 50
    before = entries_read("delivery_line")

    publish_group("mail", [{"n": n} for n in range(keys)], pace=False)
    worker.dispatcher.notify(["mail"])
    worker.run(0.01, mail=1e-5)

    assert worker.claim_sizes()[-1] == keys
    assert entries_read("delivery_line") - before < keys * 20
    assert not Delivery.objects.filter(finished_at=None).exists()


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_a_row_behind_the_cursor_is_found_even_if_the_other_thread_never_polls(after_a_backlog, tenant):
    worker = after_a_backlog(tenant=tenant)
    publish_late(tenant=tenant)

    worker.run(0.3)

    assert worker.running() == {"mail": 1}


def test_a_resumed_partition_runs_the_rows_that_came_due_before_the_cursor(after_a_backlog):
    worker = after_a_backlog(size=10, tenant="acme")
    operations.pause("mail", partition="acme")
    publish_late(tenant="acme")
    worker.run(1)

    operations.resume("mail", partition="acme")
    worker.run(1)

    assert worker.running() == {"mail": 1}


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_any_poll_has_another_thread_find_it_although_nobody_has_notified(after_a_backlog, tenant):
    worker = after_a_backlog(tenant=tenant)
    publish_late(tenant=tenant)

    worker.dispatcher.poll_soon()
    step_with_background_poll(worker)

    assert worker.running() == {"mail": 1}


def test_a_notification_without_names_finds_it_at_once_and_holds_up_no_claim(after_a_backlog):
    worker = after_a_backlog()
    publish_late()
    before = entries_read("delivery_due")

    worker.dispatcher.notify()
    worker.step()
    assert entries_read("delivery_due") - before < 100
    step_with_background_poll(worker)

    assert worker.running() == {"mail": 1}


def test_any_poll_finds_it_while_there_are_few_dead_entries(after_a_backlog):
    worker = after_a_backlog(size=10)
    publish_late()

    worker.dispatcher.poll_soon()
    worker.step()

    assert worker.running() == {"mail": 1}


def test_the_next_delivery_of_a_key_follows_at_once_although_it_is_behind_the_cursor(after_a_backlog):
    worker = after_a_backlog(ordered_by="n")
    publish_late()
    worker.dispatcher.notify()
    step_with_background_poll(worker)
    publish_late()
    worker.dispatcher.notify()
    step_with_background_poll(worker)
    assert Delivery.objects.all()._blocked().count() == 1

    worker.runner.end(worker.runner.slots[0])
    worker.step(after=0.001)

    assert worker.running() == {"mail": 1}


@pytest.mark.parametrize("is_outdated", [False, True])
def test_the_other_thread_spares_claims_the_search_for_outdated_keys_unless_it_finds_one(
    after_a_backlog, is_outdated
):
    worker = after_a_backlog(ordered_by="n")
    if is_outdated:
        Delivery.objects.filter(id=Delivery.objects.earliest("id").id).update(status="failed", key_source=1)

    with time_machine.travel(timedelta(seconds=25)):
        worker.dispatcher.notify()
        step_with_background_poll(worker)
    with (
        time_machine.travel(timedelta(seconds=35)),
        CaptureQueriesContext(connection) as sql,
    ):
        publish("mail", {"n": -1})
        worker.dispatcher.notify(["mail"])
        worker.dispatcher.step()

    assert any("COUNT(*)" in query["sql"] for query in sql) is is_outdated
