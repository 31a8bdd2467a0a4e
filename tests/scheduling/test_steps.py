from django_domain_events import Continue, publish, publish_group
from django_domain_events.handling.attempt import Attempt
from django_domain_events.runners.base import FreedSlot


def test_the_next_step_starts_without_waiting_for_the_usual_poll_beside_a_backlog(subscriber, start_worker):
    subscriber("export")
    subscriber("mail")
    publish("export", {})
    publish_group("mail", [{}] * 50, pace=False)
    worker = start_worker(slots=2)
    worker.step()
    [slot] = [slot for slot in worker.runner.slots if slot.claim.subscriber.name == "export"]

    attempt = Attempt(slot.claim, slot.calls[0])
    attempt.take_returned(Continue(1))
    worker.runner.slots.remove(slot)
    slot.completer.add(slot.claim, attempt.conclude(None))
    slot.free(FreedSlot(slot.claim, 1, 0))
    # The step's end is not stored yet, so these claims find only the other subscriber's work.
    while not worker.dispatcher.step():
        pass
    assert worker.running() == {"mail": 2}

    worker.clock.now += 0.001
    worker.runner.end(worker.runner.slots[0])
    worker.step()

    assert worker.running()["export"] == 1
