"""A worker's real runners and watchdog inside the test's process, so that handlers can be closures."""

import threading
from inspect import iscoroutinefunction
from itertools import count

from django_domain_events import RetryPolicy, publish_group, subscribe
from django_domain_events.handling.attempt import current_attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.runners.event_loop import EventLoopRunner
from django_domain_events.runners.threads import ThreadRunner
from django_domain_events.runners.timeouts import Watchdog
from tests.support import internals
from tests.support.waiting import wait_until


def time_out_now():
    """For a handler that is about to hang, so that a slow machine cannot end it anywhere else."""
    timer = current_attempt().timer
    timer.set_limit(timer.elapsed() + 0.3)


class LocalWorker:
    def __init__(self):
        self.watchdog, leases = Watchdog(), LeaseIssuer()
        self._threads = ThreadRunner(4, leases, self.watchdog)
        self._loop = EventLoopRunner(4, leases, self.watchdog)
        self._numbers = count()
        #: The calls that the watchdog has reported, for each of which a real worker would be replaced.
        self.stuck = set()

    def subscribe(self, act, **options):
        """Returns a subscriber that calls `act` with no arguments, and has one attempt."""
        subscriber = LocalSubscriber(self, f"subscriber-{next(self._numbers)}", act)
        handler = subscriber.handle_async if iscoroutinefunction(act) else subscriber.handle
        options = {"timeout": 55, "retry": RetryPolicy(max_attempts=1), **options}
        subscribe(subscriber.name, name=subscriber.name, **options)(handler)
        return subscriber

    def start(self, claim):
        """Returns a function that waits for the claim's end, and gives its stored results."""
        completer, freed = Completer(claim.db), threading.Event()
        runner = self._loop if claim.subscriber.is_async else self._threads
        runner.submit(claim, completer, lambda slot: freed.set())

        def finish():
            self.wait_until(lambda: freed.wait(0.02), "the claim to end")
            return completer.finish()

        return finish

    def wait_until(self, condition, what):
        wait_until(lambda: self._tick() or condition(), what)

    def tick_runners(self):
        self._threads.tick()
        self._loop.tick()

    def close(self):
        self.wait_until(lambda: self._end_idle_threads() or not self.watchdog.watches, "the threads to end")
        assert not self._threads.has_died()

    def _tick(self):
        self.watchdog.tick()
        self.stuck.update(self.watchdog.stuck_calls())

    def _end_idle_threads(self):
        for inbox in filter(self._threads._take, list(self._threads._idle)):
            inbox.put(None)


class LocalSubscriber:
    def __init__(self, worker, name, act):
        self.name, self._worker, self._act = name, worker, act
        #: What `act` has returned.
        self.returned = []

    def handle(self, data):
        self.returned.append(self._act())

    async def handle_async(self, data):
        self.returned.append(await self._act())

    def publish(self, count=1):
        publish_group(self.name, [{}] * count, pace=False)
        return self

    def start(self, calls=1):
        return self._worker.start(internals.claim(self.name, seconds=120, calls=calls))

    def run_due(self, calls=1):
        """Let any wait pass, and run one claim. Returns its outcomes."""
        internals.pass_time(60)
        return [result.outcome for result in self.start(calls)()]

    def __call__(self):
        """Deliver a new event, and return what `act` returned."""
        [result] = self.publish().start()()
        if result.error:
            raise result.error
        return self.returned[-1]
