"""Enforces timeouts inside a process: interrupts a late handler, and reports one that does not return."""

import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Protocol

from django_domain_events import threads
from django_domain_events.backends.connection_care.forks import keep_connections_from_children
from django_domain_events.conf import get_settings
from django_domain_events.failures import Stack, stack_of
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.execution import Watch
from django_domain_events.queue.claims import Clock
from django_domain_events.runners.connections import queries
from django_domain_events.runners.connections.ownership import HandlerConnections
from django_domain_events.threads.base import ThreadHandle

TICK_SECONDS = 0.05
# How long an interrupted handler has to return before it counts as stuck.
_RETURN_SECONDS = 1.0
# Calls that time out together compete for the process to return. Each gives the others this much longer.
_RETURN_SECONDS_PER_OTHER = 0.05
# A tick that comes this late means that the whole process stood still, as when a handler holds the GIL.
_STALL_SECONDS = 0.25
# A handler gets back the time of stalls, up to this far past its limit. Beyond that it may be their cause,
# so it is reported as stuck and runs again alone.
_MOST_STALL_CREDIT_SECONDS = 2.0


class TimedCall:
    """What the handler's thread and the watchdog share about one attempt."""

    __slots__ = (
        "_ended_by",
        "attempt",
        "blocked_seconds",
        "first_id",
        "interrupted",
        "is_cut_off",
        "is_ending_queries",
        "probed_at",
        "return_seconds",
        "stalled_seconds",
        "stuck",
        "thread",
        "timed_out_at",
    )

    def __init__(self, attempt: Attempt, thread: int) -> None:
        self.attempt, self.thread, self.first_id = attempt, thread, attempt.deliveries[0].id
        # Time that other handlers may have taken from it: by holding the GIL, and by blocking the event loop.
        self.stalled_seconds = self.blocked_seconds = 0.0
        self.timed_out_at: float | None = None
        self.return_seconds = _RETURN_SECONDS
        #: When the watchdog last began to look for a silent connection.
        self.probed_at: float | None = None
        self.interrupted = self.stuck = self.is_ending_queries = self.is_cut_off = False
        self._ended_by: dict[str, str] = {}

    @property
    def deadline(self) -> float:
        return self.attempt.timer.started + self.attempt.timer.limit + self.blocked_seconds

    def end(self, by: str) -> bool:
        """The handler and the watchdog race for this. An interruption could leave a lock held."""
        return self._ended_by.setdefault("winner", by) == by


class CallMonitor(Protocol):
    """Shows the calls under way to another process, which can act when this one no longer can."""

    def started(self, call: TimedCall) -> None: ...

    def deadline_moved(self, call: TimedCall) -> None: ...

    def ended(self, call: TimedCall) -> None: ...

    def stuck(self, call: TimedCall, stack: Stack, *, at_fault: bool) -> None: ...


class TimedWatch(Watch, ABC):
    """Puts the calls of one thread or task, one at a time, under the watchdog."""

    def __init__(self, watchdog: "Watchdog", thread: ThreadHandle | None = None) -> None:
        """`thread` runs the calls. It is the current one unless given."""
        self.call: TimedCall | None = None
        self.connections = HandlerConnections()
        self.thread = thread or threads.current()
        self._watchdog, self._monitor = watchdog, watchdog.monitor

    def begin(self, attempt: Attempt) -> None:
        call = self.call = self.connections.call = TimedCall(attempt, self.thread.id)
        if self._monitor:
            self._monitor.started(call)
            attempt.timer.on_change = partial(self._monitor.deadline_moved, call)

    def clear(self) -> None:
        """Nothing of the call runs any more."""
        if call := self.call:
            call.attempt.timer.on_change = self.call = self.connections.call = None
            self._watchdog.call_ended_at = self._watchdog.clock()
            if self._monitor:
                self._monitor.ended(call)

    def is_blocked_by_another(self) -> bool:
        """Whether another handler is keeping this one from running."""
        return False

    def stack(self) -> Stack:
        frame = self.thread.frame()
        return stack_of(traceback.walk_stack(frame))[::-1] if frame else []

    @abstractmethod
    def interrupt(self) -> None: ...


class Watchdog:
    """One thread, which runs no handler, calls `tick`. Runners add and remove `watches`."""

    def __init__(self, monitor: CallMonitor | None = None, clock: Clock = time.monotonic) -> None:
        self.monitor, self.clock = monitor, clock
        self.watches: set[TimedWatch] = set()
        self.call_ended_at = 0.0
        self._ticked_at = clock()
        keep_connections_from_children()

    def calls(self) -> list[TimedCall]:
        return [call for _, call in self._watched()]

    def stuck_calls(self) -> list[TimedCall]:
        return [call for call in self.calls() if call.stuck]

    def tick(self) -> None:
        now = self.clock()
        before, self._ticked_at = self._ticked_at, now
        for session in [one for watch in list(self.watches) for one in watch.connections.sessions()]:
            session.cut_if_overdue()
        watched, late = self._watched(), []
        returning = sum(call.timed_out_at is not None and not call.stuck for _, call in watched)
        return_seconds = _RETURN_SECONDS + (returning - 1) * _RETURN_SECONDS_PER_OTHER
        for watch, call in watched:
            if call.stuck or call.is_ending_queries:
                continue
            since = max(before, call.attempt.timer.started)
            if watch.is_blocked_by_another():
                call.blocked_seconds += max(now - since, 0)
            elif now - since > _STALL_SECONDS and (len(watched) > 1 or self.call_ended_at > since):
                call.stalled_seconds += now - since
            if call.timed_out_at is not None:
                call.return_seconds = max(call.return_seconds, return_seconds)
                if now - call.timed_out_at > call.return_seconds and not watch.is_blocked_by_another():
                    self._report_stuck(watch, call, at_fault=True)
            elif now >= call.deadline + call.stalled_seconds:
                if self._time_out(watch, call, now):
                    late.append((watch, call))
            elif before > call.deadline + _MOST_STALL_CREDIT_SECONDS:
                self._report_stuck(watch, call, at_fault=False)
            elif watch.connections:
                self._look_for_silence(watch, call, now)
        if late:
            _in_background("interrupter", self._interrupt_all, late)

    def abandon_calls(self, seconds: float) -> None:
        """Cancel all queries before the process ends, or the server would run them on with their locks."""
        sessions = []
        for watch, call in self._watched():
            if watch.connections:
                # The handler's thread now waits for an interruption that never comes, and reports no failure.
                call.end("watchdog")
                sessions += watch.connections.sessions()
        queries.cancel(sessions, seconds)

    def _watched(self) -> list[tuple[TimedWatch, TimedCall]]:
        return [(watch, call) for watch in list(self.watches) if (call := watch.call)]

    def _time_out(self, watch: TimedWatch, call: TimedCall, now: float) -> bool:
        """Returns whether the call must be interrupted. Its handler may just have returned."""
        call.timed_out_at = now
        stack = watch.stack()
        if is_running := call.end("watchdog"):
            call.attempt.hung_at = stack
            call.is_ending_queries = bool(watch.connections)
        return is_running

    def _interrupt_all(self, late: list[tuple[TimedWatch, TimedCall]]) -> None:
        """Starting a hundred threads can take seconds, for which the ticking thread would seem frozen."""
        for watch, call in late[1:]:
            _in_background("interrupter", self._interrupt, watch, call)
        self._interrupt(*late[0])

    def _interrupt(self, watch: TimedWatch, call: TimedCall) -> None:
        try:
            try:
                # An interrupted driver lets go of its query, and the server would run that on.
                queries.end_at_timeout(watch.connections, call.attempt)
                watch.interrupt()
            finally:
                call.interrupted = True
            if call.attempt.met_silence:
                queries.wait_for_connects(watch.connections)
        finally:
            if call.is_ending_queries:
                # The time that the handler has to return begins only now.
                call.timed_out_at = self.clock()
                call.is_ending_queries = False

    def _look_for_silence(self, watch: TimedWatch, call: TimedCall, now: float) -> None:
        """It takes two looks to find it, so the call ends within a lease."""
        if call.probed_at is None:
            call.probed_at = now
        elif now - call.probed_at > get_settings().lease / 3:
            call.probed_at = now
            _in_background("prober", queries.cut_silent, watch.connections, call.attempt)

    def _report_stuck(self, watch: TimedWatch, call: TimedCall, *, at_fault: bool) -> None:
        call.stuck = True
        if at_fault:
            # The stuck thread may live on for long, and the retry would wait for its database locks.
            call.is_cut_off = True
            _in_background("cutter", queries.cut_all, watch.connections.sessions())
        if self.monitor:
            self.monitor.stuck(call, call.attempt.hung_at or watch.stack(), at_fault=at_fault)


def _in_background(name: str, function: Callable[..., None], *arguments: object) -> None:
    """For what talks to a server, which may not answer."""
    threading.Thread(target=function, args=arguments, name=name, daemon=True).start()
