"""Runs a message inside a Celery or django.tasks worker, on the same runners as a manager's own worker."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NoReturn
from uuid import UUID

from django.db import Error as DatabaseFault

from django_domain_events import threads
from django_domain_events.backends import database, drivers, lock_waits, pools
from django_domain_events.backends.base import Backend
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.handling import reporting
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.queue.claims import Claim, claim_enqueued
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.queue.messages import TaskMessage
from django_domain_events.queue.policy import DeliveryPolicy, policy_for
from django_domain_events.runners.base import FreedSlot, Runner
from django_domain_events.runners.direct_claims import DirectClaims
from django_domain_events.runners.event_loop import EventLoopRunner
from django_domain_events.runners.threads import ThreadRunner
from django_domain_events.runners.timeouts import TICK_SECONDS, Watchdog

_OUTAGE_RETRY_SECONDS = 0.5

# The workers that no task is using, by process id: their threads do not survive a fork.
_idle: dict[int, deque["_RemoteWorker"]] = {}


def run_message(
    message: TaskMessage, *, may_exit: bool, finish_groups: Callable[[Backend, set[UUID]], object]
) -> None:
    """Run the deliveries that still wait for this message, and if they are quick, some more that are due.

    `may_exit` says that this process runs nothing else and is replaced if it ends, so that a handler
    which ignores its timeout can be ended with it.
    """
    subscriber = get_registry().subscriber(message.subscriber)
    if subscriber is None:
        reporting.warn_rarely(
            f"This worker does not know {message.subscriber}. Its deliveries are sent again."
        )
        return
    lock_waits.queue_for_write_locks()
    idle = _idle.setdefault(os.getpid(), deque())
    try:
        worker = idle.pop()
    except IndexError:
        worker = _RemoteWorker()
    db = database(message.database)
    try:
        finish_groups(db, worker.run(db, policy_for(subscriber), message, may_exit=may_exit))
    finally:
        if worker.is_free.is_set():
            idle.append(worker)


class _RemoteWorker:
    """Runs one call at a time. The task's own thread claims, and drives the completer."""

    def __init__(self) -> None:
        self._watchdog, leases = Watchdog(), LeaseIssuer()
        self._threads = ThreadRunner(1, leases, self._watchdog)
        self._loop = EventLoopRunner(1, leases, self._watchdog)
        self._direct_claims = DirectClaims()
        #: Clear while a handler runs, which it may still do after its task was killed.
        self.is_free = threading.Event()
        self.is_free.set()
        threads.prepare_for_event_loop()
        if threads.are_greenlets():
            from django_domain_events.runners import green_timeouts

            green_timeouts.watch_for_stalls(self._watchdog)

    def run(self, db: Backend, policy: DeliveryPolicy, message: TaskMessage, *, may_exit: bool) -> set[UUID]:
        """Returns the groups whose members it has run."""
        if threads.are_greenlets():
            # A plain wait for SQLite's lock would stop the handler that holds it.
            lock_waits.report_lock_waits(db.connection, lambda seconds: None)
        runner = self._loop if policy.subscriber.is_async else self._threads
        # No supervisor ends a handler that blocks the heartbeat, so a lease covers the timeout.
        new_lease = partial(runner.lease_for, policy, may_block_heartbeat=True)
        claim = claim_enqueued(db, policy, message, new_lease())
        if not claim.calls:
            return set()
        completer, groups = Completer(db), set[UUID]()
        completer.on_members_stored = groups.update
        self._run_claim(runner, claim, completer, may_exit=may_exit)
        # The message's result is stored by now, so a crash in a later call is not charged to it.
        if self.is_free.is_set() and (direct := self._direct_claims.claim_after(message, claim, new_lease())):
            self._run_claim(runner, direct, completer, may_exit=may_exit)
        return groups

    def _run_claim(self, runner: Runner, claim: Claim, completer: Completer, *, may_exit: bool) -> None:
        _return_to_pool(claim.db)
        self.is_free.clear()
        with _ticking(self._watchdog, runner):
            runner.submit(claim, completer, self._on_slot_freed)
            step_at = 0.0
            # If the runner dies, what has no result comes due again when its lease ends.
            while not self.is_free.wait(TICK_SECONDS) and not runner.has_died():
                if may_exit and (stuck := self._watchdog.stuck_calls()):
                    _exit_with(stuck[0].attempt, completer)
                if time.monotonic() >= step_at:
                    step_at = time.monotonic() + _step(claim.db, completer)
        _finish(claim.db, completer, outage_seconds=get_settings().lease)

    def _on_slot_freed(self, slot: FreedSlot) -> None:
        self._direct_claims.ran(slot)
        self.is_free.set()


@contextmanager
def _ticking(watchdog: Watchdog, runner: Runner) -> Iterator[None]:
    """On a thread of its own, since storing may wait for a lock or a connection that a late handler holds."""
    is_done = threading.Event()

    def tick() -> None:
        while not is_done.wait(TICK_SECONDS):
            watchdog.tick()
            runner.tick()

    watchdog.tick()
    thread = threading.Thread(target=tick, name="watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


def _step(db: Backend, completer: Completer) -> float:
    """Renew the lease, and store what should not wait. Returns the seconds until the next try."""
    try:
        held = completer.unacknowledged()
        completer.step()
        if completer.unacknowledged() < held:
            # Calls may have been given back, for a manager to send to other workers.
            db.wake_managers()
        _return_to_pool(db)
    except DatabaseFault:
        drivers.disconnect(db.connection)
        return _OUTAGE_RETRY_SECONDS
    return 0


def _exit_with(attempt: Attempt, completer: Completer) -> NoReturn:
    """Store the timeout of a handler that will not return, and end its process."""
    try:
        attempt.hung_at = attempt.hung_at or []
        results = attempt.conclude(None)
        for result in results:
            # The retry must not start before this process is gone.
            result.wait = max(result.wait or 0, 1)
        reporting.log_results(attempt.subscriber, results)
        completer.add(attempt.claim, results)
        if pools.size(attempt.claim.db.connection):
            # The handler may hold the pool's last connection.
            attempt.claim.db.use_own_connection()
        _finish(attempt.claim.db, completer, outage_seconds=0)
    finally:
        os._exit(1)


def _finish(db: Backend, completer: Completer, *, outage_seconds: float) -> None:
    """Store the results, and keep trying through an outage of that long."""
    deadline = time.monotonic() + outage_seconds
    while True:
        try:
            completer.finish()
            # A slot or a key may be free now, or a retry due.
            db.wake_managers()
            return
        except DatabaseFault:
            if time.monotonic() > deadline:
                raise
            drivers.disconnect(db.connection)
            time.sleep(_OUTAGE_RETRY_SECONDS)


def _return_to_pool(db: Backend) -> None:
    """The handler's thread needs a connection too, and Django's pool may hold no other."""
    if pools.size(db.connection) and not db.connection.in_atomic_block:
        db.connection.close()
