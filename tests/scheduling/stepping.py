"""A worker's parts without its threads. Time passes, and calls end, only when the test says."""

from collections import Counter
from types import SimpleNamespace

from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.manager.options import Options
from django_domain_events.manager.outages import OutageTracker
from django_domain_events.manager.protocol import Identity, Role, WorkerSpec
from django_domain_events.manager.status_file import WorkerStatusFile
from django_domain_events.manager.supervisor.child import SPARE_SLOTS, extra_async_slots
from django_domain_events.manager.worker.dispatcher import Dispatcher
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.runners.base import FreedSlot, Runner


class Clock:
    def __init__(self):
        self.now = 1000.0

    def __call__(self):
        return self.now


class HoldingRunner(Runner):
    """Keeps each claim until the test ends it. Every call succeeds, unless `error` is set."""

    def __init__(self, capacity, *, concurrent):
        super().__init__(capacity, LeaseIssuer())
        self.concurrent, self.error = concurrent, None
        #: All that it was given, and the slots that are still taken.
        self.claims, self.slots = [], []

    def submit(self, claim, completer, on_slot_freed):
        completer.hold(claim)
        self.claims.append(claim)
        for calls in [claim.calls[first :: claim.slots] for first in range(claim.slots)]:
            self.slots.append(
                SimpleNamespace(claim=claim, calls=calls, completer=completer, free=on_slot_freed)
            )

    def end(self, slot, seconds=()):
        """`seconds` says how long each of its calls has taken, for a claim that times them."""
        self.slots.remove(slot)
        if times := slot.claim.call_times:
            times.running.pop(slot.calls[0][0].id)
            for call, took in zip(slot.calls, seconds, strict=False):
                times.ended.append((call[0].partition_key, took, self.error is None))
        for call in slot.calls:
            slot.completer.add(slot.claim, Attempt(slot.claim, call).conclude(self.error))
        raised = len(slot.calls) if self.error else 0
        slot.free(FreedSlot(slot.claim, len(slot.calls), slot.claim.age(), raised))


class SteppedWorker:
    def __init__(
        self,
        folder,
        clock,
        *,
        slots=4,
        concurrent=False,
        role=Role.REGULAR,
        quarantined=(),
        once=False,
        poll_interval=1,
    ):
        options = Options("default", 1, slots, 1, (), (), once, poll_interval, 25.0, None, False, 1)
        path = str(folder / f"status-{role}")
        spares = {"spare_slots": SPARE_SLOTS, "extra_async_slots": extra_async_slots(slots)}
        spec = WorkerSpec(
            options, Identity("id", "host", 1), role, 1, False, path, list(quarantined), {}, **spares
        )
        self.clock, self.runner = clock, HoldingRunner(slots, concurrent=concurrent)
        self.status, self.outages = WorkerStatusFile(spec), OutageTracker(clock)
        self.completer = Completer(database(), clock=clock)
        runners = {self.runner: get_registry().subscribers}
        self.dispatcher = Dispatcher(
            database(), spec, runners, self.completer, self.status, self.outages, clock
        )

    def step(self, after=0):
        """Let that many seconds pass, and step until the dispatcher wants to wait. Returns that wait."""
        self.clock.now += after
        self.completer.step()
        for _ in range(1000):
            if wait := self.dispatcher.step():
                return wait
            # A step takes a moment. With none, rounding could leave a poll for ever just about to be due.
            self.clock.now += 1e-9
        raise AssertionError("The dispatcher never waits.")

    def run(self, seconds, **seconds_per_call):
        """Work for that long. Returns each subscriber's running time. Calls of one not named never end."""
        used, until = Counter(), self.clock.now + seconds

        def ends_at(slot):
            return slot.claim.started + len(slot.calls) * seconds_per_call.get(
                slot.claim.subscriber.name, 1e9
            )

        while self.clock.now < until:
            wait = max(self.step(), 1e-6)
            self.clock.now = min(until, self.clock.now + wait, *map(ends_at, self.runner.slots))
            for slot in [slot for slot in self.runner.slots if ends_at(slot) <= self.clock.now]:
                used[slot.claim.subscriber.name] += slot.claim.age()
                self.runner.end(slot)
        self.completer.step()
        return used

    def running(self):
        """How many slots each subscriber has."""
        return Counter(slot.claim.subscriber.name for slot in self.runner.slots)

    def claim_sizes(self):
        return [len(claim.calls) for claim in self.runner.claims]
