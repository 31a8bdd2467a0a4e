"""A worker process: wires its parts together, watches over them, and decides when to end."""

import faulthandler
import gc
import logging
import math
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import BinaryIO

import msgspec
from django.core.management import CommandError
from django.db import connections

from django_domain_events import threads
from django_domain_events.backends import database, lock_waits
from django_domain_events.backends.base import Backend
from django_domain_events.conf import get_settings
from django_domain_events.contrib.senders import load_integration
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.manager import descendants, os_signals
from django_domain_events.manager.deadlines import SILENT_SECONDS, unhurried_seconds
from django_domain_events.manager.maintenance.loop import Maintenance
from django_domain_events.manager.outages import OutageTracker
from django_domain_events.manager.protocol import Role, WorkerCommand, WorkerSpec
from django_domain_events.manager.service import Service
from django_domain_events.manager.status_file import Phase, Ready, StatusField, WorkerReport, WorkerStatusFile
from django_domain_events.manager.worker.announcer import Announcer
from django_domain_events.manager.worker.dispatcher import Dispatcher
from django_domain_events.manager.worker.group_checks import GroupChecks
from django_domain_events.manager.worker.listener import NotificationListener
from django_domain_events.manager.worker.memory import resident_bytes
from django_domain_events.manager.worker.monitor import StatusFileMonitor
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.runners.base import Runner
from django_domain_events.runners.event_loop import EventLoopRunner
from django_domain_events.runners.remote import RemoteRunner
from django_domain_events.runners.threads import ThreadRunner
from django_domain_events.runners.timeouts import TICK_SECONDS, Watchdog

logger = logging.getLogger("django_domain_events")

_MIB = 1024 * 1024
_OLD_SUPERVISOR_SECONDS = 3.75
_SHARED_SWITCH_SECONDS = 0.0005
# A thread that has made no progress for this long is reported, which fails the liveness check.
_STALLED_SECONDS = 3
# The most subscribers in each part of a report, so that it fits the status file.
_MOST_REPORTED = 50


class Worker:
    def __init__(self, spec: WorkerSpec) -> None:
        for alias, name in spec.database_names.items():
            connections.settings[alias]["NAME"] = name
        lock_waits.queue_for_write_locks()
        self._spec, self._options = spec, spec.options
        self._status = WorkerStatusFile(spec)
        # The first heartbeat tells the supervisor that the settings and apps have loaded.
        self._status[StatusField.HEARTBEAT_AT] = time.monotonic()
        self._served = spec.options.served()
        db, outages = database(spec.options.database), OutageTracker()

        self._watchdog = Watchdog(StatusFileMonitor(self._status, self._served))
        self._runners = _make_runners(db, spec, self._served, self._watchdog)
        self._announcer = Announcer()
        completer = self._completer = Completer(
            db, announce=self._announcer.announce, announce_change=self._announcer.announce_change
        )
        dispatcher = self._dispatcher = Dispatcher(db, spec, self._runners, completer, self._status, outages)

        self._completing = Service("completer", db, outages, completer.step, completer.wakeup)
        self._dispatching = Service("dispatcher", db, outages, dispatcher.step, dispatcher.wakeup)
        # The services that bring in work. They end first, and the completer last.
        self._intake = [self._dispatching]
        groups, polls = GroupChecks(db, dispatcher.notify), dispatcher.background_polls
        # Many projects never need these, so each joins the intake only once it has work.
        self._unstarted = {
            Service(name, db, outages, job.step, job.wakeup, affects_leases=False): job.has_work
            for name, job in (("groups", groups), ("poller", polls))
        }
        completer.on_members_stored, dispatcher.expects_work = groups.ask, groups.has_work
        if not spec.options.once:
            listener = NotificationListener(db, dispatcher)
            self._intake.append(Service("listener", db, outages, listener.step, affects_leases=False))
        if spec.runs_maintenance:
            maintenance = Maintenance(spec, db, dispatcher.notify, groups.sweep)
            self._intake.append(
                Service(
                    "maintenance", db, outages, maintenance.step, maintenance.wakeup, affects_leases=False
                )
            )
            dispatcher.on_tick = maintenance.expect_tick
            dispatcher.expects_work = lambda: not maintenance.has_done_a_round() or groups.has_work()

        # Set from signal handlers and the reader of commands; read by the main thread.
        self._end_by = math.inf
        self._orphaned = False
        self._checked_at = 0.0
        self._usual_switch_seconds = sys.getswitchinterval()

    def run(self) -> None:
        _refuse_greenlets()
        self._refuse_impossible_memory_limit()
        self._listen_for_commands_and_signals()
        # What start-up has loaded stays for good, so spare the garbage collector from walking it.
        gc.freeze()
        # Report ready before any claim, or a handler's crash would look like a worker that cannot start.
        names = [name for subscriber in self._served for name in subscriber.names]
        self._status.add_note(Ready([subscriber.name for subscriber in self._served], names))
        self._status[StatusField.HEARTBEAT_AT] = time.monotonic()
        self._status[StatusField.PHASE] = Phase.WORKING
        for service in (self._completing, *self._intake):
            service.start()
        while self._end_by == math.inf:
            self._tick()
            for service in [service for service, has_work in self._unstarted.items() if has_work()]:
                del self._unstarted[service]
                service.start()
                self._intake.append(service)
            time.sleep(TICK_SECONDS)
        self._shut_down()

    def _tick(self) -> None:
        now = self._status[StatusField.HEARTBEAT_AT] = time.monotonic()
        self._watchdog.tick()
        for runner in self._runners:
            runner.tick()
        self._share_the_gil()
        if self._spec.report_bytes:
            self._report()
        else:
            # The first release's supervisor reads no report, and soon kills a worker with a stuck handler.
            for call in self._watchdog.stuck_calls():
                self._end_within(call.deadline + _OLD_SUPERVISOR_SECONDS - now)
        if now - self._checked_at < 0.5:
            return
        self._checked_at = now
        # A last resort that needs no GIL, for a worker that hangs after its supervisor is gone.
        settings = get_settings()
        faulthandler.dump_traceback_later(settings.max_timeout + settings.lease + 30, exit=True)
        services = (*self._intake, self._completing)
        for service in services:
            service.watch()
        if self._end_by < math.inf:
            return
        if any(one.has_died() for one in services) or any(one.has_died() for one in self._runners):
            logger.error("One of worker %d's threads has died, so the worker is replaced.", os.getpid())
            self._end_within(self._seconds_to_finish())
        elif stuck := [one.name for one in services if one.is_beyond_help()]:
            logger.error("Worker %d's %s thread is stuck, so the worker is replaced.", os.getpid(), stuck[0])
            self._end_within(self._seconds_to_finish())
        # If this worker has done no work yet, its replacement would be no smaller.
        elif (limit := self._options.max_memory) and self._completer.has_acknowledged_any():
            self._retire_if_over(limit)

    def _share_the_gil(self) -> None:
        """After each statement, a claim waits one switch interval for each handler that is computing.

        A shorter interval costs handlers up to a tenth of their speed, so a lone plain backlog is spared it.
        """
        is_shared = self._dispatcher.needs_the_gil_often()
        sys.setswitchinterval(_SHARED_SWITCH_SECONDS if is_shared else self._usual_switch_seconds)

    def _seconds_to_finish(self) -> float:
        """Running handlers are worth waiting for only while their results can still arrive and be stored."""
        can_store = not (self._completing.has_died() or self._completing.is_beyond_help())
        has_lost_calls = any(runner.has_died() and not runner.remote for runner in self._runners)
        return unhurried_seconds() if can_store and not has_lost_calls else 5

    def _report(self) -> None:
        blockers = (runner.blocking_subscriber(SILENT_SECONDS) for runner in self._runners)
        delivering = (self._dispatching, self._completing)
        report = WorkerReport(
            suspects=dict(islice(self._dispatcher.suspects.items(), _MOST_REPORTED)),
            stalled=[service.name for service in delivering if service.stalled_for() > _STALLED_SECONDS],
            blocking=next((subscriber.name for subscriber in blockers if subscriber), None),
            waits=dict(islice(self._dispatcher.waits().items(), _MOST_REPORTED)),
        )
        self._status.write_report(report)

    def _retire_if_over(self, limit: int) -> None:
        if (used := resident_bytes() or 0) > limit:
            logger.info(
                "Worker %d uses %d MiB, over --max-memory, so it is replaced.", os.getpid(), used // _MIB
            )
            self._end_within(unhurried_seconds())

    def _end_within(self, seconds: float) -> None:
        self._end_by = min(self._end_by, time.monotonic() + seconds)

    def _shut_down(self) -> None:
        self._status[StatusField.PHASE] = Phase.RETIRING
        for service in self._intake:
            service.end()
        while self._has_work_left() and time.monotonic() < self._end_by:
            self._tick()
            time.sleep(TICK_SECONDS / 5)
        in_flight = [call.attempt for call in self._watchdog.calls()]
        # With no supervisor to release these, the worker does. Any of them may have killed the supervisor,
        # so each becomes a suspect. A suspect is left to its lease, so that its start counts as a crash.
        if self._orphaned and self._spec.role is not Role.ISOLATED:
            for attempt in in_flight:
                # The wait lets this process end before they run again.
                released = [Result(row, Outcome.RELEASED, wait=2, suspect=True) for row in attempt.deliveries]
                self._completer.add(attempt.claim, released)
        for runner in self._runners:
            runner.tick()
        self._close_completer(0.5 if self._completer.unacknowledged() else 3)
        self._status[StatusField.PHASE] = Phase.STOPPED
        descendants.end_own(has_supervisor=not self._orphaned)
        if unfinished := max(self._completer.unacknowledged(), len(in_flight)):
            logger.warning("Worker %d ends. Unfinished deliveries: %d.", os.getpid(), unfinished)
            self._watchdog.abandon_calls(0.5)
            # A normal exit flushes output, under a lock that a stuck handler may hold. Ours is unbuffered.
            os._exit(0)

    def _close_completer(self, seconds: float) -> None:
        """Store and announce what there is, and wait that long at most."""
        deadline = time.monotonic() + seconds
        self._completer.close()
        while not (self._completer.is_closed and self._announcer.is_idle()) and time.monotonic() < deadline:
            time.sleep(0.005)
        self._completing.end()

    def _has_work_left(self) -> bool:
        # A claim that was under way still brings in work.
        if self._dispatching.is_alive() and not self._dispatching.is_beyond_help():
            return True
        stuck: Counter[Subscriber | None] = Counter()
        for call in self._watchdog.stuck_calls():
            stuck[call.attempt.subscriber] += len(call.attempt.deliveries)
        return any(
            self._completer.unacknowledged(subscriber) > stuck[subscriber]
            for runner, served in self._runners.items()
            # No call can finish on an event loop that a stuck handler is blocking.
            if runner.blocking_subscriber(SILENT_SECONDS) not in stuck
            for subscriber in served
        )

    def _listen_for_commands_and_signals(self) -> None:
        os_signals.handle_in_worker(lambda: self._end_within(self._options.shutdown_timeout))
        faulthandler.enable(self._status.file)
        if hasattr(faulthandler, "register") and hasattr(signal, "SIGUSR2"):
            faulthandler.register(signal.SIGUSR2, self._status.file)
        # Handlers and their subprocesses must not read the commands.
        commands = os.fdopen(os.dup(0), "rb", buffering=0)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        threading.Thread(target=self._obey, args=(commands,), name="commands", daemon=True).start()

    def _obey(self, commands: BinaryIO) -> None:
        for line in commands:
            command = msgspec.json.decode(line, type=WorkerCommand)
            if command.stop_within is not None:
                self._end_within(command.stop_within)
            if command.quarantined is not None:
                self._dispatcher.quarantined = frozenset(command.quarantined)
                self._dispatcher.notify()
        self._orphaned = True
        self._end_within(self._options.shutdown_timeout)
        logger.warning("Worker %d has lost its supervisor, and stops.", os.getpid())

    def _refuse_impossible_memory_limit(self) -> None:
        limit, used = self._options.max_memory, resident_bytes() or 0
        if limit and used > limit and self._spec.role is Role.REGULAR:
            raise CommandError(
                f"A worker needs {used // _MIB} MiB before it does anything, which is over --max-memory "
                f"({limit // _MIB} MiB). Raise the limit."
            )


def _refuse_greenlets() -> None:
    """django_domain_events_gevent.py prevents the usual way of getting them, but not every way."""
    if threads.are_greenlets():
        raise CommandError(
            "gevent or eventlet has turned this worker's threads into greenlets, so one busy handler would "
            'stop its timeouts and leases. Patch only `if "run_event_manager" not in sys.argv`.'
        )


def _make_runners(
    db: Backend, spec: WorkerSpec, served: Sequence[Subscriber], watchdog: Watchdog
) -> dict[Runner, list[Subscriber]]:
    """Each runner, with the subscribers that run on it."""
    leases = LeaseIssuer(spec.worker_id)
    local = [subscriber for subscriber in served if subscriber.runner == "manager"]
    runners: dict[Runner, list[Subscriber]] = {
        ThreadRunner(spec.options.threads, leases, watchdog): [one for one in local if not one.is_async],
        EventLoopRunner(spec.options.async_concurrency, leases, watchdog): [
            one for one in local if one.is_async
        ],
    }
    for name in sorted({subscriber.runner for subscriber in served} - {"manager"}):
        make_sender = load_integration(name)
        runners[RemoteRunner(name, db, make_sender())] = [one for one in served if one.runner == name]
    return runners
