from contextlib import suppress

import pytest
from django.db import DatabaseError, OperationalError, connection, transaction
from django.test.utils import CaptureQueriesContext

from django_domain_events import operations, publish, publish_group
from django_domain_events.manager.protocol import Role
from django_domain_events.manager.status_file import StatusField
from django_domain_events.models import Delivery
from tests.support import internals
from tests.support.backdating import backdate

MIB = 1024 * 1024


def statements_of(action):
    with CaptureQueriesContext(connection) as captured:
        action()
    return len(captured)


def test_an_idle_worker_polls_once_in_each_interval(subscriber, start_worker):
    subscriber("mail")
    worker = start_worker()
    assert worker.step() == 1

    assert statements_of(lambda: worker.run(10.5)) == 10


def test_it_wakes_when_a_delayed_delivery_comes_due(subscriber, start_worker):
    subscriber("mail")
    publish("mail", {}, after="1 hour")
    worker = start_worker(poll_interval=7200)

    assert worker.step() == pytest.approx(3600, abs=60)


def test_work_waits_for_the_next_poll_unless_the_worker_is_notified(subscriber, start_worker):
    subscriber("mail")
    worker = start_worker()
    worker.step()
    publish("mail", {})
    worker.step(after=0.5)
    assert worker.running() == {}

    worker.dispatcher.notify()
    worker.step()

    assert worker.running() == {"mail": 1}


def test_a_notification_that_names_the_subscriber_saves_the_poll_before_its_claim(subscriber, start_worker):
    subscriber("mail")
    worker = start_worker()
    worker.step()

    def statements_until_claimed(names):
        publish("mail", {})
        worker.dispatcher.notify(names)
        count = statements_of(worker.dispatcher.step)
        worker.run(0.2, mail=0.001)
        return count

    assert statements_until_claimed(["mail"]) == statements_until_claimed([]) - 1
    assert worker.claim_sizes() == [1, 1]


@pytest.mark.parametrize(
    ("options", "seconds", "sizes"),
    [
        ({}, 0.0001, [1, 25, 500, 74]),
        ({}, 0.019, [1, 10, 10, 10]),
        ({}, 0.3, [1, 1, 1, 1]),
        ({"batch": True, "group_size": 100}, 0.0001, [1, 5]),
        ({"rate": "1000/second"}, 0.0001, [1, 25, 50, 50]),
    ],
    ids=["empty", "quick", "slow", "batch", "rate"],
)
def test_claims_grow_to_a_fifth_of_a_second_within_their_bounds(
    subscriber, start_worker, options, seconds, sizes
):
    subscriber("mail", **options)
    publish_group("mail", [{}] * 600, pace=False)
    worker = start_worker(slots=1)

    worker.run(1, mail=seconds)

    assert worker.claim_sizes()[:4] == sizes


def test_a_claim_is_bounded_in_bytes_whatever_the_size_of_the_one_before(subscriber, start_worker):
    subscriber("mail")
    publish_group("mail", ["x"] * 30 + ["x" * 250_000] * 20, pace=False)
    worker = start_worker(slots=1)

    worker.run(1, mail=0.0001)

    assert sum(worker.claim_sizes()) == 50
    assert max(claim.size for claim in worker.runner.claims) < 2.25 * MIB


def test_a_subscriber_that_holds_its_share_of_bytes_claims_no_more_and_another_still_does(
    subscriber, start_worker
):
    subscriber("large")
    subscriber("small")
    publish_group("large", ["x" * 250_000] * 90, pace=False)
    worker = start_worker(slots=100, concurrent=True)
    worker.run(1)
    assert 15 * MIB < worker.completer.unacknowledged_bytes() < 17 * MIB

    publish_group("small", [{}] * 10)
    worker.run(1)

    assert worker.running()["small"] == 10
    assert worker.completer.unacknowledged_bytes() < 17 * MIB


def test_unstored_results_stop_the_claims_of_their_own_subscriber_alone(subscriber, start_worker):
    subscriber("flood")
    subscriber("mail")
    publish_group("flood", [{}] * 6500, pace=False)
    worker = start_worker(slots=1)
    # As when the completer lags.
    worker.completer.step = lambda: 0
    worker.run(1, flood=0.00001)
    assert 5000 <= worker.completer.unacknowledged() < 5500

    publish("mail", {})
    worker.run(0.5)

    assert worker.running() == {"mail": 1}


def test_a_subscriber_that_fails_at_once_has_one_claim_at_a_time_until_it_recovers(subscriber, start_worker):
    subscriber("failing")
    publish_group("failing", [{}] * 1500, pace=False)
    worker = start_worker()
    worker.runner.error = ValueError()
    worker.run(0.3, failing=0.004)
    worker.step()
    assert worker.running() == {"failing": 1}

    worker.runner.error = None
    worker.run(0.3, failing=0.004)

    assert worker.running() == {"failing": 4}


def test_a_subscriber_whose_claims_raise_loses_its_turn_and_tries_again_with_one_call(
    subscriber, start_worker
):
    def refuse_claims_of_broken(execute, sql, parameters, many, context):
        if ("LIMIT %s" in sql or "domain_events_claim" in sql) and "broken" in parameters:
            refusals.append(worker.clock.now)
            worker.clock.now += 1
            sql, parameters = "SELECT no_such_column", ()
        return execute(sql, parameters, many, context)

    subscriber("broken")
    subscriber("mail")
    publish_group("broken", [{}] * 200, pace=False)
    worker, refusals = start_worker(slots=1), []
    worker.run(0.01, broken=0.001)
    publish_group("mail", [{}] * 50)

    until = worker.clock.now + 8
    while worker.clock.now < until:
        worker.completer.step()
        with (
            suppress(DatabaseError),
            transaction.atomic(),
            connection.execute_wrapper(refuse_claims_of_broken),
        ):
            worker.dispatcher.step()
        worker.clock.now += 0.1
        for slot in list(worker.runner.slots):
            worker.runner.end(slot)

    assert len(refusals) == 2
    assert Delivery.objects.filter(subscriber="mail", status="succeeded").count() == 50
    assert worker.dispatcher.waits() == {"broken": "claim"}
    claims = len(worker.runner.claims)
    worker.run(10, broken=0.001)
    assert worker.claim_sizes()[claims] == 1
    assert worker.dispatcher.waits() == {}


@pytest.mark.parametrize("beside_another", [False, True])
def test_setting_a_crowded_key_aside_pauses_between_claims_only_while_another_subscriber_is_active(
    subscriber, start_worker, beside_another
):
    def take_time(execute, *arguments):
        worker.clock.now += 0.001
        return execute(*arguments)

    subscriber("crowded", ordered_by="key")
    subscriber("mail")
    worker = start_worker()
    if beside_another:
        publish("mail", {})
    worker.step()
    publish_group("crowded", [{"key": 1}] * 2500, pace=False)
    worker.dispatcher.notify()

    with connection.execute_wrapper(take_time):
        worker.step()

    assert Delivery.objects.filter(status="pending", due_at__isnull=False).exists() == beside_another


def test_a_worker_that_has_just_had_work_polls_more_often(subscriber, start_worker):
    subscriber("mail")
    publish("mail", {})
    worker = start_worker()

    worker.run(0.1, mail=0.001)
    assert worker.step() <= 0.25

    worker.run(3)
    assert statements_of(lambda: worker.run(10)) == 10


def test_split_batches_take_no_more_slots_than_a_concurrent_runner_has(subscriber, start_worker):
    subscriber("mail", batch=True, is_async=True)
    publish_group("mail", [{}] * 40)
    Delivery.objects.update(max_batch=1)
    worker = start_worker(concurrent=True)

    worker.step()

    assert worker.running() == {"mail": 4}
    assert Delivery.objects.filter(status="running").count() == 4


def test_large_ordered_batches_run_at_the_same_time(subscriber, start_worker):
    subscriber("relay", ordered_by="key", batch=True, group_size=500)
    publish_group("relay", [{"key": key} for key in range(1000)])
    worker = start_worker()

    worker.step()

    assert worker.running() == {"relay": 2}


@pytest.mark.parametrize("options", [{}, {"concurrency": 9}], ids=["plain", "limited"])
def test_a_pause_stops_a_backlog_that_is_being_worked_on_within_half_a_second(
    subscriber, start_worker, options
):
    subscriber("mail", **options)
    publish_group("mail", [{}] * 200, pace=False)
    worker = start_worker(slots=1)
    worker.run(1, mail=0.05)

    operations.pause("mail")
    paused_at = worker.clock.now
    worker.run(3, mail=0.05)

    assert worker.runner.claims[-1].started <= paused_at + 0.5
    assert Delivery.objects.filter(status="pending").count() > 100


def test_a_subscriber_at_its_rate_is_not_claimed_again_before_the_rate_allows(subscriber, start_worker):
    subscriber("partner", rate="2/hour")
    publish_group("partner", [{}] * 5)
    worker = start_worker()
    worker.run(2, partner=0.001)

    # Only the polls are left.
    assert statements_of(lambda: worker.run(10)) <= 11
    assert sum(worker.claim_sizes()) == 2


def test_a_completion_lets_the_next_delivery_of_its_key_start_with_no_time_passing(subscriber, start_worker):
    subscriber("status", ordered_by="key")
    publish_group("status", [{"key": 1}] * 2)
    worker = start_worker()
    worker.run(0.5)
    assert worker.running() == {"status": 1}

    worker.runner.end(worker.runner.slots[0])
    worker.step()

    assert worker.claim_sizes() == [1, 1]


def test_after_an_outage_other_workers_get_time_to_renew_their_leases(subscriber, start_worker):
    subscriber("mail")
    publish("mail", {})
    internals.claim("mail")
    backdate(minutes=1)
    worker = start_worker()
    worker.outages.failed("completer", OperationalError(), affects_leases=True)

    worker.run(2.9)
    assert Delivery.objects.get().status == "running"

    worker.run(1.5)
    assert Delivery.objects.values_list("status", "suspect").get() == ("pending", True)
    assert worker.status[StatusField.SUSPECT_SEEN_AT] > 0


def test_an_isolated_worker_starts_a_suspect_only_when_the_last_ones_result_is_stored(
    subscriber, start_worker
):
    subscriber("mail")
    subscriber("stock")
    for name in ("mail", "mail", "stock"):
        publish(name, {})
    Delivery.objects.update(suspect=True)
    regular, isolated = start_worker(), start_worker(role=Role.ISOLATED)

    regular.step()
    isolated.run(2)
    isolated.runner.end(isolated.runner.slots[0])
    isolated.dispatcher.step()
    assert (regular.claim_sizes(), isolated.claim_sizes()) == ([], [1])

    isolated.run(3, mail=0.1, stock=0.1)
    assert isolated.claim_sizes() == [1, 1, 1]


def test_a_quarantined_subscriber_runs_only_in_the_quarantine_worker(subscriber, start_worker):
    subscriber("mail")
    subscriber("stock")
    publish_group("mail", [{}] * 2)
    publish_group("stock", [{}] * 2)
    workers = [start_worker(role=role, quarantined=["mail"]) for role in (Role.REGULAR, Role.QUARANTINE)]

    for worker in workers:
        worker.step()

    assert [worker.running() for worker in workers] == [{"stock": 2}, {"mail": 2}]


def test_with_once_a_worker_shows_as_idle_only_when_nothing_is_running_or_stranded(subscriber, start_worker):
    subscriber("status", ordered_by="key")
    publish_group("status", [{"key": 1}] * 2)
    worker = start_worker(once=True)
    worker.run(1)
    # As when the completer looks for a successor just before a claim blocks it.
    Delivery.objects.filter(status="running").update(key=None)

    while worker.runner.slots or not worker.status[StatusField.IDLE_AT]:
        assert not worker.status[StatusField.IDLE_AT]
        worker.run(0.05, status=0.01)

    assert set(Delivery.objects.values_list("status", flat=True)) == {"succeeded"}
