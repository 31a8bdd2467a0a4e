"""A claim with more async calls than it has slots."""

import asyncio
import threading
from contextvars import ContextVar
from itertools import count

from django_domain_events.models import Delivery
from tests.support import internals

_left_behind = ContextVar("left_behind", default=None)


def _claim(subscriber, *, calls, slots):
    claim = internals.claim(subscriber.publish(calls).name, seconds=120, calls=calls, concurrent=True)
    claim.slots = slots
    # Time stands still, so that a slow machine releases nothing.
    claim.clock = lambda: claim.started
    return claim


async def _wait_for(event):
    await asyncio.to_thread(event.wait, 30)


def test_calls_pass_a_slow_one_on_the_claims_other_slots_and_each_starts_clean(worker):
    numbers, running, may_end = count(), set(), threading.Event()

    async def act():
        running.add(number := next(numbers))
        found = (len(running), _left_behind.get())
        _left_behind.set(number)
        await (asyncio.sleep(0) if number else _wait_for(may_end))
        running.remove(number)
        return found

    subscriber = worker.subscribe(act)
    finish = worker.start(_claim(subscriber, calls=12, slots=3))

    assert len(finish()) >= 10
    may_end.set()
    worker.wait_until(lambda: len(subscriber.returned) == 12, "the slow call to end")
    assert set(subscriber.returned) <= {(1, None), (2, None), (3, None)}


def test_calls_are_released_when_all_of_their_claims_slots_have_turned_slow(worker):
    started, may_end = [], threading.Event()

    async def act():
        started.append(True)
        await _wait_for(may_end)

    claim = _claim(worker.subscribe(act), calls=5, slots=2)
    finish = worker.start(claim)
    worker.wait_until(lambda: len(started) == 2, "both slots to be taken")

    claim.clock = lambda: claim.started + 0.3
    worker.tick_runners()
    claim.clock = lambda: claim.started
    may_end.set()
    finish()

    assert len(started) == 2
    assert Delivery.objects.filter(status="pending", attempts=0).count() == 3


def test_the_loop_runs_between_calls_that_never_await(worker):
    turns = []

    async def act():
        asyncio.get_running_loop().call_soon(turns.append, None)
        return len(turns)

    subscriber = worker.subscribe(act)
    worker.start(_claim(subscriber, calls=3, slots=1))()

    assert subscriber.returned == [0, 1, 2]
