"""Runs sync handlers on threads. One thread runs a claim's calls in turn.

Nothing can reset a thread's locals, so a thread serves one subscriber for all its life.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from itertools import count
from queue import Empty, SimpleQueue
from typing import TypeAlias

from asgiref.sync import SyncToAsync, ThreadSensitiveContext

from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.handling import execution
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.starting_state import cache_clients, starting_context
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.runners.base import FreedSlot, OnSlotFreed, Runner
from django_domain_events.runners.connections.idle_sessions import IdleSessions
from django_domain_events.runners.slots import Job, Slot
from django_domain_events.runners.timeouts import TimedWatch, Watchdog

# Calls that have not started this long after their claim are released, so that other threads can help.
_RELEASE_AFTER_SECONDS = 0.5
# An idle thread ends, with its connections, after this long, or when this many others have become idle since.
_IDLE_SECONDS, _MOST_IDLE_THREADS = 30, 128
# How many idle connections are worth keeping, for subscribers that take turns.
_MOST_SPARE_SESSIONS = 4


class _ThreadWatch(TimedWatch):
    def end(self, attempt: Attempt) -> None:
        if (call := self.call) and not call.end("handler"):
            # The watchdog's exception is on its way. It must arrive here, and not in the next delivery.
            while not call.interrupted:
                time.sleep(0.001)
            _receive_pending_exception()

    def clean_up(self, attempt: Attempt) -> BaseException | None:
        if attempt.hung_at is not None:
            self.connections.discard_all()
            if self.call:
                # The handler has returned after all, and receivers of `delivery_finished` may query.
                self.call.is_cut_off = False
        return self.connections.after_call()

    def interrupt(self) -> None:
        self.thread.interrupt(HandlerTimeout)


def _receive_pending_exception() -> None:
    """Python looks for a pending exception on entering a function."""


class _HandlerThread:
    """What one subscriber's thread keeps from call to call. Make it on that thread."""

    def __init__(self, watchdog: Watchdog, idle_sessions: IdleSessions) -> None:
        self._watchdog, self._watch = watchdog, _ThreadWatch(watchdog)
        # Under asyncio.run(), sync_to_async would use the one thread that asgiref has for the whole process.
        # This one starts only if it is needed.
        self._sync_executor, sync_scope = ThreadPoolExecutor(1, "sync-to-async"), ThreadSensitiveContext()
        SyncToAsync.context_to_thread_executor[sync_scope] = self._sync_executor
        connections = self._watch.connections
        connections.idle, connections.sync_executor = idle_sessions, self._sync_executor
        #: Each call gets a copy.
        self._context = starting_context(Context().run(cache_clients))
        self._context.run(SyncToAsync.thread_sensitive_context.set, sync_scope)
        self._context.run(connections.own_this_context)
        #: ORM caches count a thread's open transactions. A call that was cut short may leave the count
        #: too high, and the thread's later writes would then never invalidate the cache.
        self.must_end = False
        watchdog.watches.add(self._watch)

    def run(self, slot: Slot) -> None:
        watch = self._watch
        watch.connections.before_claim()
        while not self.must_end and (call := slot.take()):
            if attempt := slot.start(call):
                slot.end(call, self._context.copy().run(execution.run, attempt, watch))
                self.must_end = attempt.was_cut_short
                watch.clear()
        slot.job.release_unstarted()
        watch.connections.after_claim()

    def close(self) -> None:
        self._watch.connections.close_all()
        self._sync_executor.shutdown()
        self._watchdog.watches.discard(self._watch)


#: How an idle thread gets its next job, or None to end it.
_Inbox: TypeAlias = SimpleQueue[Job | None]


class ThreadRunner(Runner):
    def __init__(self, capacity: int, leases: LeaseIssuer, watchdog: Watchdog) -> None:
        super().__init__(capacity, leases)
        self._watchdog = watchdog
        # `submit` adds a job, and the thread that ran it removes it.
        self._jobs: set[Job] = set()
        # The idle threads, the longest idle first. Whoever pops one decides what it does next.
        self._idle: dict[_Inbox, Subscriber] = {}
        self._idle_sessions = IdleSessions(min(capacity + 1, _MOST_SPARE_SESSIONS))
        self._numbers, self._has_died = count(), False

    def submit(self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed) -> None:
        completer.hold(claim)
        self._jobs.add(job := Job(claim, completer, on_slot_freed, release_after=_RELEASE_AFTER_SECONDS))
        wanted = claim.subscriber
        for inbox, subscriber in reversed(self._idle.copy().items()):
            if subscriber is wanted and self._take(inbox):
                inbox.put(job)
                return
        # Through a queue, since a thread holds on to its arguments, and a claim may be large.
        inbox = SimpleQueue()
        name = f"handler-{next(self._numbers)}"
        try:
            threading.Thread(target=self._work, args=(wanted, inbox), name=name, daemon=True).start()
        except RuntimeError:
            # The system allows no more threads.
            job.release_unstarted()
            self._jobs.discard(job)
            on_slot_freed(FreedSlot(claim, 0, 0))
            raise
        # Only now, or the new thread would keep the GIL for its calls while `start` waits to return.
        inbox.put(job)

    def tick(self) -> None:
        for job in list(self._jobs):
            job.release_if_late()

    def has_died(self) -> bool:
        return self._has_died

    def _work(self, subscriber: Subscriber, inbox: _Inbox) -> None:
        try:
            thread = _HandlerThread(self._watchdog, self._idle_sessions)
            while not thread.must_end and (job := self._next_job(inbox)):
                thread.run(slot := Slot(job))
                self._jobs.discard(job)
                if not thread.must_end:
                    # Before the slot is free, or the subscriber's next claim would start another thread.
                    self._become_idle(subscriber, inbox)
                slot.free()
                del job, slot
            thread.close()
        except BaseException:
            self._has_died = True
            raise

    def _become_idle(self, subscriber: Subscriber, inbox: _Inbox) -> None:
        self._idle[inbox] = subscriber
        if len(self._idle) > _MOST_IDLE_THREADS:
            for oldest in list(self._idle)[:-_MOST_IDLE_THREADS]:
                if self._take(oldest):
                    oldest.put(None)

    def _next_job(self, inbox: _Inbox) -> Job | None:
        try:
            return inbox.get(timeout=_IDLE_SECONDS)
        except Empty:
            return None if self._take(inbox) else inbox.get()

    def _take(self, inbox: _Inbox) -> bool:
        return self._idle.pop(inbox, None) is not None
