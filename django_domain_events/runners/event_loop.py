"""Runs async handlers concurrently on one event loop, in a thread of its own."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context, ContextVar
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from asgiref.sync import ThreadSensitiveContext, sync_to_async

from django_domain_events import threads
from django_domain_events.backends.connection_care import health
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.failures import Stack, stack_of
from django_domain_events.handling import execution
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.starting_state import starting_context
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.runners.base import OnSlotFreed, Runner
from django_domain_events.runners.page_writers import PageWriters
from django_domain_events.runners.slots import Job, Slot
from django_domain_events.runners.timeouts import TICK_SECONDS, TimedWatch, Watchdog

logger = logging.getLogger("django_domain_events")

_BLOCKED_SECONDS = 0.15
# Calls that have not started this long after their claim are released, so that other slots can run them.
_RELEASE_AFTER_SECONDS = 0.25
_MOST_THREADS_PER_CALL = 32
_current_watch: ContextVar["_TaskWatch | None"] = ContextVar("domain_events_watch", default=None)


class _TaskWatch(TimedWatch):
    def __init__(self, watchdog: Watchdog, runner: "EventLoopRunner") -> None:
        super().__init__(watchdog, runner.loop_thread)
        self._runner, self._in_handler = runner, True
        self.task: Any = asyncio.current_task()
        #: What the handler gave to the loop's executor, as asyncio.to_thread() does, until it ends.
        self.jobs: set[Future[Any]] = set()
        self._executor: ThreadPoolExecutor | None = None
        self.has_threads = True
        self.connections.own_this_context()

    def run_in_thread(self, job: Callable[[], Any]) -> Future[Any]:
        """On threads of this call's own, so that their locals and connections end with it."""
        if self._executor is None:
            self._executor = ThreadPoolExecutor(
                _MOST_THREADS_PER_CALL, "asyncio", initializer=self.connections.own_this_context
            )
        self.jobs.add(future := self._executor.submit(job))
        future.add_done_callback(self.jobs.discard)
        return future

    async def end_threads(self, *, timed_out: bool) -> None:
        self.has_threads = False
        # A cancellation ends no thread that the handler started. Wait, or the retry would overlap it.
        while timed_out and self.jobs:
            await asyncio.sleep(TICK_SECONDS)
        executor = self._executor
        if self.jobs:
            # The handler has not waited for these, so its success does not either.
            threading.Thread(target=self._close_after, args=(executor, False), daemon=True).start()
            executor = None
        if executor or self.connections or timed_out:
            # This also waits for sync code that a cancellation has left running in that thread.
            await sync_to_async(self._close_after)(executor, timed_out)

    def _close_after(self, executor: ThreadPoolExecutor | None, timed_out: bool) -> None:
        if executor:
            executor.shutdown()
        if timed_out:
            self.connections.discard_all()
        else:
            self.connections.close_all()

    def begin(self, attempt: Attempt) -> None:
        self._in_handler = True
        super().begin(attempt)

    def end(self, attempt: Attempt) -> None:
        self._in_handler = False
        if self.call:
            self.call.end("handler")

    def write_page(self, attempt: Attempt, add_page: Callable[[], bool]) -> bool:
        # Only a server's connections are slow to open, and limited in number.
        if self._runner.capacity == 1 or not health.has_server(attempt.claim.db.connection):
            return add_page()
        return self._runner.page_writers.write(attempt.claim, add_page)

    def is_blocked_by_another(self) -> bool:
        return self._runner.blocker() not in (None, self)

    def stack(self) -> Stack:
        if self._runner.blocker() is self:
            return super().stack()
        frames, awaited = [], self.task.get_coro()
        while frame := getattr(awaited, "cr_frame", None):
            frames.append((frame, frame.f_lineno))
            awaited = awaited.cr_await
        return stack_of(frames)

    def interrupt(self) -> None:
        self.task.get_loop().call_soon_threadsafe(self._cancel)
        # A handler that blocks the loop never sees a cancellation. Wait until the heartbeat shows a block.
        time.sleep(_BLOCKED_SECONDS)
        if self._in_handler and self._runner.blocker() is self:
            self.thread.interrupt(HandlerTimeout)

    def _cancel(self) -> None:
        if self._in_handler:
            self.task.cancel()


class _Executor(ThreadPoolExecutor):
    """The loop's default one. Its own threads serve only tasks that have outlived their handler."""

    def submit(self, function: Any, /, *arguments: Any, **options: Any) -> Future[Any]:
        if (watch := _current_watch.get()) and watch.has_threads:
            return watch.run_in_thread(partial(function, *arguments, **options))
        return super().submit(function, *arguments, **options)


class EventLoopRunner(Runner):
    concurrent = True

    def __init__(self, capacity: int, leases: LeaseIssuer, watchdog: Watchdog) -> None:
        super().__init__(capacity, leases)
        self.page_writers = PageWriters()
        self._watchdog = watchdog
        self._thread: threading.Thread | None = None
        # For the runner's own callbacks.
        self._context = Context()
        # These belong to the loop's thread. Other threads only read them.
        self._slots: dict[asyncio.Task[None], Slot] = {}
        self._owners: WeakKeyDictionary[asyncio.Task[Any], _TaskWatch | None] = WeakKeyDictionary()
        self._heartbeat_at: float | None = None
        self._broken = False

    def is_responsive(self) -> bool:
        heartbeat_at = self._heartbeat_at
        return heartbeat_at is None or time.monotonic() - heartbeat_at < _BLOCKED_SECONDS

    def has_died(self) -> bool:
        return self._broken or (self._thread is not None and not self._thread.is_alive())

    def blocker(self) -> "_TaskWatch | None":
        """The delivery whose task, or whose subtask, is blocking the loop."""
        task = None if self.is_responsive() else self.loop_thread.task(self._loop)
        return self._owners.get(task) if task else None

    def blocking_subscriber(self, seconds: float) -> Subscriber | None:
        heartbeat_at = self._heartbeat_at
        if heartbeat_at is None or time.monotonic() - heartbeat_at < seconds:
            return None
        watch = self.blocker()
        call = watch.call if watch else None
        if call is None or call.attempt.timer.elapsed() < seconds:
            return None
        return call.attempt.subscriber

    def submit(self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed) -> None:
        completer.hold(claim)
        if self._thread is None:
            self._loop = asyncio.new_event_loop()
            self._loop.set_task_factory(self._new_task)
            self._loop.set_default_executor(_Executor(_MOST_THREADS_PER_CALL, "asyncio"))
            thread = threading.Thread(target=self._run_loop, name="event-loop", daemon=True)
            thread.start()
            self._thread = thread
        job = Job(claim, completer, on_slot_freed, release_after=_RELEASE_AFTER_SECONDS)
        self._loop.call_soon_threadsafe(self._start, job, context=self._context)

    def tick(self) -> None:
        for job in {slot.job for slot in self._slots.copy().values()}:
            job.release_if_late()

    def _run_loop(self) -> None:
        self.loop_thread = threads.current()
        asyncio.set_event_loop(self._loop)
        while True:
            try:
                self._loop.run_forever()
            except (SystemExit, KeyboardInterrupt):
                # asyncio lets these out of a handler's subtask. The handler still gets them when it awaits.
                continue

    def _new_task(self, loop: Any, coroutine: Coroutine[Any, Any, Any] | Any, **options: Any) -> Any:
        task = asyncio.Task(coroutine, loop=loop, **options)
        self._owners[task] = _current_watch.get()
        return task

    def _start(self, job: Job) -> None:
        for _ in range(job.claim.slots):
            self._continue(Slot(job))
        if self._heartbeat_at is None:
            self._heartbeat()

    def _continue(self, slot: Slot) -> None:
        """Start the slot's next call, or free the slot.

        Each call is a task of its own. So it has its own context and cancellation, and the loop runs between
        calls that never await.
        """
        if call := slot.take():
            task = asyncio.Task(self._run(slot, call), loop=self._loop, context=starting_context())
            self._slots[task] = slot
            task.add_done_callback(self._ended, context=self._context)
        else:
            slot.job.release_unstarted()
            slot.free()

    def _ended(self, task: asyncio.Task[None]) -> None:
        slot = self._slots.pop(task)
        if task.cancelled() or task.exception():
            self._broken = True
            logger.error("A delivery's task broke.", exc_info=None if task.cancelled() else task.exception())
        else:
            self._continue(slot)

    def _heartbeat(self) -> None:
        self._heartbeat_at = time.monotonic() if self._slots else None
        if self._slots:
            self._loop.call_later(TICK_SECONDS, self._heartbeat)

    async def _run(self, slot: Slot, call: list[ClaimedDelivery]) -> None:
        if (attempt := slot.start(call)) is None:
            return
        watch = _TaskWatch(self._watchdog, self)
        watching = _current_watch.set(watch)
        self._owners[watch.task] = watch
        self._watchdog.watches.add(watch)
        # This context gives the handler's ORM calls a thread, and so a connection, of their own.
        async with ThreadSensitiveContext():
            results = await execution.run_async(attempt, watch)
            if watch.task.cancelling():
                # A handler that cancelled its own task may have returned before that took effect.
                with suppress(asyncio.CancelledError):
                    await asyncio.sleep(0)
            await watch.end_threads(timed_out=attempt.hung_at is not None)
        watch.clear()
        self._watchdog.watches.discard(watch)
        self._owners.pop(watch.task)
        # Or the task and its watch would hold each other, and leave work for the garbage collector.
        _current_watch.reset(watching)
        slot.end(call, results)
