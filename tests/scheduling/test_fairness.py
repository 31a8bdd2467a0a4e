from collections import Counter

import pytest

from django_domain_events import publish, publish_group
from django_domain_events.manager.supervisor.child import SPARE_SLOTS
from django_domain_events.models import Delivery
from django_domain_events.runners.slots import Job, Slot


def backlog(name, count):
    publish_group(name, [{}] * count, pace=False)


@pytest.mark.parametrize("weight", [1, 3])
def test_subscribers_share_the_running_time_by_weight(subscriber, start_worker, weight):
    subscriber("heavy", weight=weight)
    subscriber("light")
    backlog("heavy", 400)
    backlog("light", 400)

    used = start_worker(slots=2).run(6, heavy=0.03, light=0.03)

    assert used["heavy"] / used["light"] == pytest.approx(weight, rel=0.15)


def test_turns_go_by_running_time_and_not_by_the_number_of_calls(subscriber, start_worker):
    subscriber("slow")
    subscriber("quick")
    backlog("slow", 50)
    backlog("quick", 700)

    used = start_worker(slots=1).run(10, slow=0.5, quick=0.01)

    assert used["slow"] == pytest.approx(used["quick"], abs=0.7)


@pytest.mark.parametrize("concurrent", [False, True], ids=["threads", "async"])
@pytest.mark.parametrize("slow", [1, 2, 10])
def test_a_subscriber_with_nothing_running_finds_a_slot_beside_slow_ones(
    subscriber, start_worker, slow, concurrent
):
    for number in range(slow):
        subscriber(f"slow{number}")
        backlog(f"slow{number}", 10)
    subscriber("quick")
    worker = start_worker(concurrent=concurrent)
    worker.run(0.5)
    taken = worker.running()
    assert len(taken) == slow

    backlog("quick", 20)
    worker.run(0.5, quick=0.001)

    assert worker.running() == taken
    assert Delivery.objects.filter(subscriber="quick", status="succeeded").count() == 20


def test_spare_slots_are_bounded_and_the_next_free_one_goes_to_who_has_had_least(subscriber, start_worker):
    for number in range(4 + SPARE_SLOTS):
        subscriber(f"slow{number}")
        backlog(f"slow{number}", 2)
    subscriber("quick")
    worker = start_worker()
    worker.run(2)
    publish("quick", {})
    worker.run(2)
    assert (worker.running().total(), worker.running()["quick"]) == (4 + SPARE_SLOTS, 0)
    assert worker.dispatcher.waits() == {"quick": "thread"}

    worker.runner.end(worker.runner.slots[0])
    worker.step()

    assert worker.running()["quick"] == 1


def test_one_thread_means_one_call_at_a_time(subscriber, start_worker):
    for name in ("slow", "other"):
        subscriber(name)
        publish(name, {})
    worker = start_worker(slots=1)

    worker.run(2)

    assert worker.running().total() == 1


def test_among_many_backlogs_new_work_has_the_next_turns_and_no_more_threads_are_needed(
    subscriber, start_worker
):
    busy = {f"busy{number}": 0.02 for number in range(30)}
    for name in busy:
        subscriber(name)
        backlog(name, 40)
    subscriber("quick")
    worker = start_worker()
    worker.run(0.5, **busy)

    for done in range(1, 11):
        publish("quick", {})
        worker.dispatcher.notify(["quick"])
        worker.run(0.25, quick=0.01, **busy)
        assert Delivery.objects.filter(subscriber="quick", status="succeeded").count() == done
        assert worker.running().total() in (4, 5)


def test_a_stream_of_new_work_does_not_starve_a_backlog(subscriber, start_worker):
    streams = {f"stream{number}": 0.05 for number in range(5)}
    for name in (*streams, "busy"):
        subscriber(name)
    backlog("busy", 200)
    worker, used = start_worker(slots=1), Counter()

    for _ in range(30):
        for name in streams:
            publish(name, {})
        used += worker.run(0.2, busy=0.05, **streams)

    assert used["busy"] > used.total() / 8


def test_a_hung_subscriber_leaves_the_spare_slot_to_one_that_has_had_more_than_its_share(
    subscriber, start_worker
):
    subscriber("hung", weight=1000)
    subscriber("other")
    worker = start_worker()
    publish("other", {})
    worker.run(1.5, other=1)
    backlog("hung", 10)
    worker.step(after=1)
    assert worker.running() == {"hung": 4}

    publish("other", {})
    worker.step(after=1)

    assert worker.running() == {"hung": 4, "other": 1}


def test_time_without_work_earns_no_turns(subscriber, start_worker):
    subscriber("busy")
    subscriber("late")
    backlog("busy", 100)
    worker = start_worker(slots=1)
    worker.run(8, busy=0.2)

    backlog("late", 100)
    used = worker.run(4, busy=0.2, late=0.2)

    assert used["busy"] == pytest.approx(used["late"], abs=0.5)


def test_a_concurrent_runners_free_slots_are_divided_by_weight(subscriber, start_worker):
    subscriber("heavy", weight=3)
    subscriber("light")
    backlog("heavy", 200)
    backlog("light", 200)
    worker = start_worker(slots=100, concurrent=True)

    worker.step()

    assert worker.claim_sizes()[0] == 75
    assert worker.running().total() == 100
    assert worker.running()["light"] > 10


@pytest.mark.parametrize(("seconds", "sizes"), [(0.0001, [20]), (0.5, [1])], ids=["quick", "slow"])
def test_in_a_crowd_a_first_claim_is_as_large_as_the_other_subscribers_claims(
    subscriber, start_worker, seconds, sizes
):
    names = [f"s{number}" for number in range(6)]
    for name in names:
        subscriber(name)
    worker = start_worker(slots=1)
    backlog("s0", 1)
    worker.run(1, s0=seconds)

    for name in names[1:]:
        backlog(name, 20)
    worker.step(after=1)

    assert worker.claim_sizes()[1:] == sizes

    # Its first call turns out to be slow, so the others are soon free for any thread or manager.
    job = Job(claim := worker.runner.claims[-1], worker.completer, lambda _: None, release_after=60)
    slot = Slot(job)
    slot.start(slot.take())
    worker.clock.now += 0.15
    job.release_if_late()
    worker.completer.step()
    assert Delivery.objects.filter(subscriber=claim.subscriber.name, status="running").count() == 1


def test_a_first_claim_is_of_one_call_while_there_are_threads_to_spread_over(subscriber, start_worker):
    subscriber("quick")
    subscriber("slow")
    worker = start_worker()
    backlog("quick", 1)
    worker.run(1, quick=0.0001)

    backlog("slow", 20)
    worker.step(after=1)

    assert worker.claim_sizes()[1:] == [1, 1, 1, 1]
