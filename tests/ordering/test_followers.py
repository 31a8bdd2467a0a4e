"""One claim holds the head of a key and the deliveries that follow it."""

import asyncio
from datetime import timedelta

import pytest
from django.db import connection
from django.db.models import F

from django_domain_events import (
    Continue,
    Discard,
    RetryLater,
    RetryPolicy,
    operations,
    publish,
    publish_group,
    subscribe,
)
from django_domain_events.admin import held_back
from django_domain_events.backends import database
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals
from tests.support.local_worker import LocalWorker
from tests.support.threads import uncommitted


@pytest.fixture
def worker(transactional_db):
    with override_subscribers():
        worker = LocalWorker()
        yield worker
        worker.close()


def declare(act=lambda n: None, *, is_async=False, **options):
    """Returns the list of the events that the handler has got."""
    got = []

    def handle(data):
        got.append(data["n"])
        return act(data["n"])

    async def handle_async(data):
        await asyncio.sleep(0)
        return handle(data)

    subscribe("job", name="status", ordered_by="key", **options)(handle_async if is_async else handle)
    return got


def jobs(*labels):
    """Each label starts with its key."""
    publish_group("job", [{"key": label[0], "n": label} for label in labels], pace=False)


def commit_late():
    late = Delivery.objects.filter(event_id=publish("job", {"key": "a", "n": "late"}).id)
    late.update(first_due_at=F("first_due_at") - timedelta(minutes=1))


def take_over(label):
    """A claim takes over only as many expired rows as it reads."""
    row = Delivery.objects.filter(id=delivery(label).id)
    row.update(status="pending", token=None, due_at=F("first_due_at"))


def claim(**request):
    return internals.claim("status", **{"calls": 50, "followers": 49, **request})


def labels(claimed):
    return [delivery(id=row.id).event.data["n"] for [row] in claimed.calls]


def delivery(label=None, **filters):
    return Delivery.objects.get(**filters or {"event__data__n": label})


def statuses():
    return list(Delivery.objects.order_by("id").values_list("status", flat=True))


def throw(error):
    raise error


def run_unstored(claimed):
    """Returns a completer that has the results of all its calls."""
    completer = internals.completer_of(claimed)
    for call in claimed.calls:
        completer.add(claimed, internals.run_unstored(claimed, call))
    return completer


@pytest.mark.parametrize("kind", [{}, {"is_async": True}, {"atomic": True}], ids=str)
@pytest.mark.parametrize(
    ("act", "status"),
    [
        (lambda: throw(ValueError()), "retrying"),
        (lambda: throw(RetryLater(60)), "retrying"),
        (lambda: throw(Discard()), "discarded"),
        (lambda: Continue(1), "pending"),
    ],
)
def test_a_key_stops_at_anything_but_a_success_while_other_keys_go_on(worker, kind, act, status):
    got = declare(lambda n: act() if n == "a2" else None, **kind)
    jobs("a1", "a2", "a3", "a4", "b1", "b2", "b3")
    claimed = claim()
    claimed.slots = 1

    worker.start(claimed)()

    assert sorted(got) == ["a1", "a2", "b1", "b2", "b3"]
    assert statuses() == ["succeeded", status, "pending", "pending", *["succeeded"] * 3]
    assert delivery("a3").attempts == 0


def test_followers_of_a_slow_call_are_released_and_stay_behind_it(worker):
    declare()
    jobs("a1", "a2", "a3")
    job = internals.job_of(claim())
    job.has_begun, job.release_at = True, 0
    running = job.unstarted.popleft()

    job.release_if_late()
    job.completer.finish()

    assert statuses() == ["running", "pending", "pending"]
    assert claim(token=8).calls == []
    assert [row.pk for row in held_back.behind(delivery("a1")).order_by("id")] == [
        delivery("a2").pk,
        delivery("a3").pk,
    ]
    assert not held_back.behind(delivery("a2"))
    assert Delivery.objects.get(held_back.holds_back_others()) == delivery("a1")
    internals.run_call(job.claim, running, job.completer)
    assert labels(claim(token=9)) == ["a2", "a3"]


@pytest.mark.parametrize("has_run_again", [False, True])
def test_successes_behind_a_delivery_that_was_taken_over_are_not_stored(worker, has_run_again):
    got = declare()
    jobs("a1", "a2", "a3", "b1", "b2")
    completer = run_unstored(claim())
    take_over("a1")
    got.clear()
    if has_run_again:
        internals.run(claim(token=8))

    completer.finish()

    assert statuses()[1:] == ["pending"] * 2 + ["succeeded"] * 2
    drain()
    assert got == ["a1", "a2", "a3"]


@pytest.mark.parametrize("meanwhile", ["a1 runs again", "a2 is discarded"])
def test_successes_that_are_stored_one_by_one_stay_behind_a_delivery_that_was_taken_over(worker, meanwhile):
    got = declare()
    jobs("a1", "a2", "a3")
    claimed = claim()
    completer = internals.completer_of(claimed)
    results = [internals.run_unstored(claimed, call) for call in claimed.calls]
    take_over("a1")
    got.clear()
    if meanwhile == "a1 runs again":
        internals.run(claim(token=8))
    else:
        operations.discard(Delivery.objects.filter(event__data__n="a2"))

    for result in results:
        completer.add(claimed, result)
        completer.finish()

    drain()
    assert (got[0], got[-1]) == ("a1", "a3")


@pytest.mark.parametrize(("stored", "expected"), [(0, "pending"), (1, "discarded")])
def test_the_timeout_of_a_stuck_follower_is_stored_only_after_its_predecessor(worker, stored, expected):
    declare(on_failure="discard", retry=RetryPolicy(max_attempts=1))
    jobs("a1", "a2", "a3")
    claimed = claim()
    for call in claimed.calls[:stored]:
        internals.run_call(claimed, call, internals.completer_of(claimed))

    internals.recover_from_stuck(claimed, claimed.calls[1])

    assert statuses()[1:] == [expected, "pending"]


@pytest.mark.only_on("postgresql", "mysql")
def test_successes_behind_a_locked_delivery_wait_for_it(worker):
    declare()
    jobs("a1", "a2", "a3", "b1", "b2")
    completer, locked = run_unstored(claim()), Delivery.objects.filter(id=delivery("a2").id)

    with uncommitted(lambda: locked.select_for_update().get()):
        completer.step()
        assert statuses() == ["succeeded", "running", "running", "succeeded", "succeeded"]

    completer.finish()
    assert statuses() == ["succeeded"] * 5


@pytest.mark.only_on("postgresql", "mysql")
def test_no_delivery_follows_across_one_that_is_locked(worker):
    declare()
    jobs("a1", "a2", "a3", "a4")
    locked = Delivery.objects.filter(id=delivery("a3").id)

    with uncommitted(lambda: locked.select_for_update().get()):
        assert labels(claim()) == ["a1", "a2"]


def test_an_event_that_commits_late_does_not_take_the_turn_of_one_that_has_started(worker):
    declare()
    jobs("a1")
    job = internals.job_of(claim())
    job.release_unstarted()
    job.completer.finish()
    commit_late()

    assert labels(claim(token=8)) == ["a1"]


@pytest.mark.parametrize("is_erased", [False, True])
def test_nothing_starts_beside_a_follower_whose_head_ends_during_the_claim(worker, is_erased):
    declare()
    jobs("a1", "a2")
    head = claim().calls[0][0]
    commit_late()
    queries = []

    def end_head_once_it_is_found(execute, sql, *arguments):
        if queries and "f.place" in queries[-1] and "ended" not in queries:
            queries.append("ended")
            database().succeed(7, [head.id])
            if is_erased:
                operations.erase(Event.objects.filter(data__n="a1"))
        queries.append(sql)
        return execute(sql, *arguments)

    with connection.execute_wrapper(end_head_once_it_is_found):
        assert claim(token=8).calls == []

    assert statuses() == ["succeeded", "running", "pending"]


@pytest.mark.only_on("postgresql", "mysql")
def test_many_successes_are_stored_during_a_claim_and_their_successor_is_unblocked_after_it(worker):
    declare()
    jobs(*(f"a{n}" for n in range(101)))
    completer = run_unstored(claim(calls=100, followers=99))
    assert claim(token=8).calls == []

    with uncommitted(lambda: SubscriberState.objects.select_for_update().get()):
        completer.step()
        assert statuses() == ["succeeded"] * 100 + ["pending"]

    assert len(completer.finish()) == 100
    assert labels(claim(token=9)) == ["a100"]


@pytest.mark.parametrize("atomic", [False, True])
def test_a_handler_can_cancel_a_later_event_of_its_key(worker, atomic):
    later = Event.objects.filter(data__n="a2")
    got = declare(lambda n: n == "a1" and operations.cancel(later), atomic=atomic)
    jobs("a1", "a2", "a3")

    worker.start(claim())()
    drain()

    assert got == ["a1", "a3"]
    assert statuses() == ["succeeded", "discarded", "succeeded"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"rate": "2/hour"}, ["a1", "a2"]),
        ({"on_failure": lambda data, error: None}, ["a1"]),
        ({"on_failure": lambda data, error: None, "atomic": True}, ["a1", "a2", "a3"]),
    ],
)
def test_options_limit_the_followers(worker, options, expected):
    declare(**options)
    jobs("a1", "a2", "a3")

    assert labels(claim()) == expected
