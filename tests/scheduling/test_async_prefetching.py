"""How many calls a claim for the event loop takes."""

import pytest

from django_domain_events import publish_group


@pytest.fixture
def start_loop(subscriber, start_worker):
    def start_loop(**event_options):
        subscriber("mail", is_async=True)
        publish_group("mail", [{}] * 300, pace=False, **event_options)
        return start_worker(slots=4, concurrent=True)

    return start_loop


@pytest.mark.parametrize(("seconds", "calls"), [(0.001, 40), (0.03, 12), (0.06, 4)])
def test_a_slot_gets_as_many_calls_as_it_can_soon_run(start_loop, seconds, calls):
    worker = start_loop()

    worker.run(seconds * 1.5, mail=seconds)

    assert worker.claim_sizes() == [4, calls]
    assert worker.running() == {"mail": 4}


def test_nothing_is_claimed_ahead_while_one_of_the_subscribers_calls_is_slow(start_loop):
    worker = start_loop()
    worker.step()
    worker.runner.end(worker.runner.slots[-1])
    worker.step()
    assert worker.claim_sizes() == [4, 10]

    worker.step(after=0.2)
    worker.runner.end(worker.runner.slots[-1])
    worker.step()

    assert worker.claim_sizes() == [4, 10, 1]


def test_nothing_is_claimed_ahead_for_partitions(start_loop):
    worker = start_loop(tenant="acme")

    worker.run(0.005, mail=0.001)

    assert max(worker.claim_sizes()) == 4
