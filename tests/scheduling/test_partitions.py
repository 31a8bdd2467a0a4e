from collections import Counter

import pytest

from django_domain_events import Partition, publish, publish_group
from django_domain_events.manager.supervisor.child import SPARE_SLOTS
from django_domain_events.testing import override_subscribers


def backlog(tenant, count, name="job"):
    publish_group(name, [{}] * count, tenant=tenant, pace=False)


def running(worker):
    """The tenant of each slot's first call."""
    return Counter(slot.calls[0][0].tenant for slot in worker.runner.slots)


def run(worker, seconds, seconds_per_call):
    """Work for that long, with one partition in each slot. Returns each tenant's running time."""
    used, clock, until = Counter(), worker.clock, worker.clock.now + seconds

    def ends_at(slot):
        return slot.claim.started + sum(seconds_per_call[call[0].tenant] for call in slot.calls)

    while clock.now < until:
        wait = max(worker.step(), 1e-6)
        clock.now = min(until, clock.now + wait, *map(ends_at, worker.runner.slots))
        for slot in [slot for slot in worker.runner.slots if ends_at(slot) <= clock.now]:
            for call in slot.calls:
                used[call[0].tenant] += seconds_per_call[call[0].tenant]
            worker.runner.end(slot, [seconds_per_call[call[0].tenant] for call in slot.calls])
    return used


@pytest.mark.parametrize(
    ("tenant", "options", "is_shared"),
    [("acme", {}, True), (None, {"rate": "9/second"}, True), (None, {}, False)],
)
def test_a_lone_subscriber_shares_the_gil_only_if_it_has_partitions_or_gates(
    subscriber, start_worker, tenant, options, is_shared
):
    subscriber("job", **options)
    backlog(tenant, 2)
    worker = start_worker(slots=4)

    worker.run(1)

    assert worker.dispatcher.needs_the_gil_often() is is_shared


def test_one_partition_may_use_every_thread_but_no_spare_one(subscriber, start_worker):
    subscriber("job")
    backlog("noisy", 20)
    worker = start_worker(slots=4)

    worker.run(2)

    assert running(worker) == {"noisy": 4}


@pytest.mark.parametrize("concurrent", [False, True])
@pytest.mark.parametrize(("noisy", "quiet"), [("noisy", "quiet"), (None, "quiet"), ("noisy", None)])
def test_a_partition_with_nothing_running_starts_beside_calls_that_never_end(
    subscriber, start_worker, concurrent, noisy, quiet
):
    subscriber("job")
    backlog(noisy, 20)
    worker = start_worker(slots=4, concurrent=concurrent)
    worker.run(2)

    backlog(quiet, 3)
    worker.run(0.6)

    assert running(worker) == {noisy: 4, quiet: 1}


@pytest.mark.parametrize("partition", [None, Partition(concurrency=1)])
def test_partitions_take_turns_across_the_names_of_a_renamed_subscriber(subscriber, start_worker, partition):
    subscriber("job", partition=partition)
    backlog("before", 20)
    with override_subscribers():
        subscriber("renamed", aliases=["job"], partition=partition)
        backlog("after", 20, "renamed")

        used = run(start_worker(slots=2), 3, {"before": 0.4, "after": 0.4})

    # Each has had a thread for nearly all of that time.
    assert min(used["before"], used["after"]) > 2


def test_idle_partitions_get_their_spare_async_slots_in_one_claim(subscriber, start_worker):
    subscriber("job")
    backlog("noisy", 20)
    worker = start_worker(slots=10, concurrent=True)
    worker.run(2)
    for tenant in "abc":
        backlog(tenant, 5)

    worker.run(1)

    assert running(worker) == {"noisy": 10, "a": 1, "b": 1, "c": 1}
    assert len({id(slot.claim) for slot in worker.runner.slots[10:]}) == 1


def test_partitions_leave_spare_threads_for_other_subscribers(subscriber, start_worker):
    subscriber("job")
    subscriber("other")
    for tenant in range(SPARE_SLOTS + 10):
        publish("job", tenant=str(tenant))
    worker = start_worker(slots=2)
    worker.run(5)
    assert worker.running() == {"job": 2 + SPARE_SLOTS - 1}

    publish("other")
    worker.run(0.6)

    assert worker.running()["other"] == 1


def end_calls(worker, prefix, seconds=0.01, error=None):
    """End the running calls of the tenants whose names start with `prefix`."""
    worker.runner.error = error
    for slot in [slot for slot in worker.runner.slots if slot.calls[0][0].tenant.startswith(prefix)]:
        worker.runner.end(slot, [seconds])
    worker.runner.error = None


def test_async_partitions_start_in_few_claims_after_others_have_filled_the_slots(subscriber, start_worker):
    subscriber("job")
    backlog("first", 45)
    worker = start_worker(slots=40, concurrent=True)
    worker.run(1)
    others = [f"{kind}{number}" for kind in ("hangs", "refuses") for number in range(39)]
    for tenant in others:
        backlog(tenant, 2)
    backlog("healthy", 1)

    worker.run(0.6)

    assert running(worker) == {"first": 40, "healthy": 1, **dict.fromkeys(others, 1)}
    assert worker.claim_sizes() == [40, 40, 39]


def test_a_new_partition_does_not_queue_for_the_slots_that_hung_calls_free_one_by_one(
    subscriber, start_worker
):
    subscriber("job")
    for number in range(10):
        backlog(f"hangs{number}", 3)
    worker = start_worker(slots=10, concurrent=True)
    worker.run(1)
    for _ in range(3):
        worker.runner.end(worker.runner.slots[0], [15])
    backlog("healthy", 1)
    worker.dispatcher.notify(["job"])

    for _ in range(2):
        worker.dispatcher.step()
        worker.runner.end(worker.runner.slots[0], [15])

    assert running(worker)["healthy"] == 1


def test_a_partition_gets_a_spare_slot_soon_after_calls_turn_slow_however_rare_polls_are(
    subscriber, start_worker
):
    subscriber("job")
    backlog("noisy", 8)
    worker = start_worker(slots=4, concurrent=True, poll_interval=60)
    worker.run(0.21, job=0.2)
    backlog("quiet", 1)
    worker.dispatcher.notify()

    # The calls that are running now are expected to take 0.2 seconds too.
    worker.run(0.2)
    assert not running(worker)["quiet"]
    assert worker.step() <= 0.05
    worker.run(0.2)

    assert running(worker)["quiet"] == 1


@pytest.mark.parametrize(
    ("seconds", "error", "expected"), [(0.3, None, 4), (5, None, 1), (0.3, ConnectionRefusedError(), 1)]
)
def test_beside_calls_that_hang_only_a_partition_that_succeeds_promptly_gets_its_concurrency(
    subscriber, start_worker, seconds, error, expected
):
    subscriber("job")
    hanging = [f"hangs{number}" for number in range(4)]
    for tenant in hanging:
        backlog(tenant, 3)
    worker = start_worker(slots=4, concurrent=True)
    worker.run(1)
    backlog("busy", 10)
    worker.run(0.6)
    assert running(worker)["busy"] == 1

    end_calls(worker, "busy", seconds, error)
    worker.run(0.6)

    assert running(worker) == {"busy": expected, **dict.fromkeys(hanging, 1)}


def test_prompt_partitions_that_turn_slow_together_leave_spare_slots_for_first_calls(
    subscriber, start_worker
):
    subscriber("job")
    for number in range(6):
        backlog(f"busy{number}", 10)
    worker = start_worker(slots=13, concurrent=True)
    worker.run(1)
    end_calls(worker, "busy")

    worker.run(1)

    assert len(running(worker)) == 6
    assert 13 <= running(worker).total() <= 6 + 12


@pytest.mark.parametrize("concurrent", [False, True])
def test_turns_go_by_running_time(subscriber, start_worker, concurrent):
    subscriber("job")
    backlog("slow", 20)
    backlog("quick", 200)
    worker = start_worker(slots=1, concurrent=concurrent)

    used = run(worker, 5, {"slow": 0.4, "quick": 0.04})

    assert used["quick"] == pytest.approx(used["slow"], rel=0.3)


def test_a_backlog_gets_short_claims_until_it_has_long_been_alone(subscriber, start_worker):
    subscriber("job")
    worker = start_worker(slots=1)

    def largest_claim_of(count):
        worker.runner.claims.clear()
        backlog("noisy", count)
        run(worker, 1.5, {"noisy": 0.0001, "quiet": 0.0001})
        return max(worker.claim_sizes())

    assert largest_claim_of(200) > 150

    backlog("quiet", 1)
    assert largest_claim_of(200) <= 60
    assert largest_claim_of(200) <= 60

    worker.clock.now += 10
    assert largest_claim_of(250) > 150


def test_partitions_get_threads_of_their_own_after_one_has_held_up_others(subscriber, start_worker):
    subscriber("job")
    worker = start_worker(slots=2)
    backlog("warm-up", 30)
    run(worker, 1, {"warm-up": 0.001})
    for tenant in ("a", "b"):
        publish("job", tenant=tenant)
    worker.run(1.1)
    assert [len(slot.calls) for slot in worker.runner.slots] == [2]

    for tenant in ("c", "d"):
        publish("job", tenant=tenant)
    worker.run(1)

    assert [len(slot.calls) for slot in worker.runner.slots] == [2, 1, 1]
