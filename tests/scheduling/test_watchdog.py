import contextvars
import threading

import pytest

from django_domain_events import HandlerTimeout, publish
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.handling.attempt import Attempt
from django_domain_events.manager.status_file import Stuck
from django_domain_events.manager.worker.monitor import StatusFileMonitor
from django_domain_events.runners.timeouts import TICK_SECONDS, TimedWatch, Watchdog
from tests.support import internals


class NotingWatch(TimedWatch):
    """Has no handler to interrupt, and notes that it was asked to."""

    blocked = False

    def __init__(self, watchdog):
        super().__init__(watchdog)
        self.interrupted = threading.Event()

    def interrupt(self):
        self.interrupted.set()

    def is_blocked_by_another(self):
        return self.blocked

    @property
    def timed_out(self):
        return self.call.attempt.hung_at is not None


class Watched:
    """Calls with a timeout of 5 seconds, under a watchdog that writes to a real status file."""

    def __init__(self, clock, status):
        self.clock, self.status = clock, status
        self.watchdog = Watchdog(StatusFileMonitor(status, get_registry().subscribers), clock)

    def begin(self):
        publish("mail", {})
        claim = internals.claim("mail")
        claim.clock = self.clock
        # A watch claims the connections that are opened in its context, which must not be the test's.
        watch = contextvars.Context().run(NotingWatch, self.watchdog)
        self.watchdog.watches.add(watch)
        watch.begin(Attempt(claim, claim.calls[0]))
        return watch

    def tick_for(self, seconds):
        for _ in range(round(seconds / TICK_SECONDS)):
            self.stall(TICK_SECONDS)

    def stall(self, seconds):
        self.clock.now += seconds
        self.watchdog.tick()

    def stuck(self):
        return [note.at_fault for note in self.status.new_notes() if isinstance(note, Stuck)]


@pytest.fixture
def watched(subscriber, start_worker, clock):
    subscriber("mail")
    return Watched(clock, start_worker().status)


def test_a_call_is_interrupted_at_its_timeout_and_that_decides_its_outcome(watched):
    watch = watched.begin()
    watched.tick_for(4.9)
    assert not watch.timed_out

    watched.tick_for(0.2)

    assert watch.interrupted.wait(30)
    [result] = watch.call.attempt.conclude(None)
    assert (result.outcome, type(result.error)) == ("retrying", HandlerTimeout)


def test_a_call_that_has_just_returned_is_left_alone(watched):
    watch = watched.begin()
    assert watch.call.end("handler")

    watched.tick_for(5.5)

    assert not watch.timed_out


def test_a_call_that_stays_for_a_second_after_its_interruption_is_reported_once_as_stuck(watched):
    watched.begin()
    watched.tick_for(5.9)
    assert watched.stuck() == []

    watched.tick_for(3)

    assert watched.stuck() == [True]


def test_calls_that_time_out_together_have_longer_to_return_but_not_for_ever(subscriber, start_worker, clock):
    subscriber("mail")
    watched = Watched(clock, start_worker(slots=40).status)
    watches = [watched.begin() for _ in range(40)]
    watched.tick_for(5.1)
    assert all(watch.interrupted.wait(30) for watch in watches)

    for watch in watches[1:]:
        watched.tick_for(0.05)
        watch.clear()
    assert watched.stuck() == []

    watched.tick_for(1.5)
    assert watched.stuck() == [True]


def test_set_timeout_moves_the_deadline_for_the_supervisor_too(watched):
    watch = watched.begin()
    attempt = watch.call.attempt

    attempt.context(attempt.deliveries[0]).set_timeout(20)
    watched.tick_for(19.9)

    assert not watch.timed_out
    assert [(call.delivery_id, call.limit) for call in watched.status.running()] == [
        (attempt.deliveries[0].id, 20)
    ]
    watch.clear()
    assert watched.status.running() == []


def test_a_stall_counts_against_a_call_that_runs_alone(watched):
    watch = watched.begin()

    watched.stall(5.1)

    assert watch.timed_out


def test_a_stall_that_another_call_may_have_caused_is_given_back(watched):
    watch, _ = watched.begin(), watched.begin()
    watched.stall(1.5)
    watched.tick_for(4.9)
    assert not watch.timed_out

    watched.tick_for(0.2)

    assert watch.timed_out


def test_after_stalls_far_past_the_limit_the_calls_are_stuck_but_none_is_blamed(watched):
    watches = [watched.begin(), watched.begin()]

    watched.stall(7.5)
    watched.tick_for(0.1)

    assert watched.stuck() == [False, False]
    assert not any(watch.timed_out for watch in watches)


def test_time_in_which_another_handler_blocks_the_event_loop_does_not_count(watched):
    watch = watched.begin()
    watch.blocked = True
    watched.tick_for(30)
    watch.blocked = False
    watched.tick_for(4.9)
    assert not watch.timed_out

    watched.tick_for(0.2)

    assert watch.timed_out
