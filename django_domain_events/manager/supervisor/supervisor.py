"""Keeps the right worker processes running, and runs no handlers itself."""

import logging
import os
import signal
import socket
import threading
import time
from collections.abc import Collection
from functools import partial
from uuid import uuid4

from django.core.management import CommandError

from django_domain_events.backends import database
from django_domain_events.manager.descendants import Descendants
from django_domain_events.manager.options import Options
from django_domain_events.manager.os_signals import stop_signals
from django_domain_events.manager.outages import OutageTracker
from django_domain_events.manager.protocol import Identity
from django_domain_events.manager.status_file import StatusField
from django_domain_events.manager.supervisor.child import Assignment, WorkerProcess
from django_domain_events.manager.supervisor.launch import Launcher
from django_domain_events.manager.supervisor.pool import WorkerPool
from django_domain_events.manager.supervisor.quarantine import Cause, Quarantine
from django_domain_events.manager.supervisor.recovery import Recovery, WorkerExit
from django_domain_events.manager.supervisor.reloader import Reloader
from django_domain_events.manager.supervisor.reporter import Reporter
from django_domain_events.manager.supervisor.systemd import Systemd

logger = logging.getLogger("django_domain_events")

_TICK_SECONDS = 0.05
_MOST_STARTS_KILLED = 5
# Wrappers such as `timeout` and `uv run` pass on a signal that the whole group has had already.
_ECHO_SECONDS = 0.1
# For a manager's first workers, which fail in start-up code that has just worked in the supervisor.
_PORT_HINT = (
    " It failed while loading the settings and apps, which each worker does again. If that code opens a "
    "port, let it go on when the port is taken."
)


class Supervisor:
    def __init__(self, options: Options, launcher: Launcher) -> None:
        self._options = options
        identity = Identity(str(uuid4()), socket.gethostname()[:255], os.getpid())
        db, outages = database(options.database), OutageTracker()
        self._recovery, self._reporter = (
            Recovery(db, identity.id, outages),
            Reporter(db, identity.id, outages),
        )
        self._services = (self._recovery.service, self._reporter.service)
        self._reloader = Reloader() if options.reload else None
        self._systemd = Systemd()
        self._quarantine = Quarantine()
        # A lone subscriber has nobody to be kept from.
        self._uses_quarantine = len(options.served()) > 1
        self._descendants = Descendants()
        self._pool = WorkerPool(
            options.processes, self._quarantine, partial(self._start_worker, launcher, identity)
        )
        self._workers = self._pool.workers
        self._signals = self._signals_obeyed = self._starts_killed = 0
        self._ticked_at = self._awake_since = time.monotonic()
        self._stopping = self._has_been_ready = False
        self._error: str | None = None

    def run(self) -> None:
        """Returns after a clean stop. Raises CommandError when workers cannot start."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = stop_signals() if on_main_thread else []
        previous = {number: signal.signal(number, self._count_signal) for number in numbers}
        for service in self._services:
            service.start()
        try:
            with self._descendants.adopting():
                while self._workers or not self._stopping:
                    self.tick()
                    time.sleep(_TICK_SECONDS)
            self._recovery.sign_off(3)
        finally:
            self._reporter.service.end()
            for number, handler in previous.items():
                signal.signal(number, handler)
        if self._error:
            raise CommandError(self._error)

    def tick(self) -> None:
        now = time.monotonic()
        if now - self._ticked_at > 1:
            self._awake_since = now
        self._ticked_at = now
        self._obey_signals()
        self._descendants.tick()
        for service in self._services:
            service.watch()
        self._quarantine.expire(now)
        for worker in list(self._workers):
            self._blame_for_hanging(worker, worker.read_status())
            if worker.process.poll() is None:
                worker.kill_if_hung(self._awake_since)
                self._blame_for_blocking(worker)
            else:
                self._reap(worker)
        self._reporter.update(self._workers, self._quarantine.names())
        if self._stopping:
            return
        if self._reloader and (changed := self._reloader.changed_file()):
            logger.info("%s changed. Starting new workers.", changed)
            self._error = None
            self._quarantine.clear()
            self._stop_workers(self._options.shutdown_timeout)
        if self._error is None:
            try:
                self._pool.adjust(now)
            except OSError as error:
                self._give_up(f"Cannot start a worker: {error}.")
        if self._workers and all(worker.ready for worker in self._workers):
            self._has_been_ready = True
            self._systemd.ready()
        self._systemd.alive()
        if self._options.once and self._all_is_done():
            self._stop(self._options.shutdown_timeout)

    def _count_signal(self, *_: object) -> None:
        self._signals += 1

    def _obey_signals(self) -> None:
        if self._signals == self._signals_obeyed:
            return
        is_first = not self._signals_obeyed
        if self._reloader:
            self._error = None
        self._stop(self._options.shutdown_timeout if is_first else 0)
        time.sleep(_ECHO_SECONDS)
        self._signals_obeyed = self._signals
        if is_first:
            logger.info("Stopping once running handlers have finished. Signal again to stop now.")

    def _stop(self, within: float) -> None:
        self._stopping = True
        self._systemd.stopping()
        self._stop_workers(within)

    def _stop_workers(self, within: float) -> None:
        for worker in self._workers:
            worker.stop(within)

    def _start_worker(
        self, launcher: Launcher, identity: Identity, assignment: Assignment, quarantined: list[str]
    ) -> WorkerProcess:
        worker = WorkerProcess(launcher, self._options, identity, assignment, quarantined)
        self._descendants.worker_started(worker.process.pid)
        return worker

    def _reap(self, worker: WorkerProcess) -> None:
        self._workers.remove(worker)
        self._descendants.worker_ended(worker.process.pid)
        has_loaded_project = worker.has_loaded_project
        ended = worker.describe_end()
        if worker.ready:
            self._starts_killed = 0
            self._recovery.add(ended)
            if ended.crash:
                during = f" while running {', '.join(ended.running)}" if ended.running else ""
                logger.error("Worker %d (%s) %s%s.", ended.pid, worker.role, ended.crash, during)
                self._blame_for_crash(ended)
                self._pool.expect_suspects(ended.running, self._ticked_at)
        elif not worker.was_asked_to_stop:
            # A signal, as from the out-of-memory killer, says nothing about the code. So try a few times.
            self._starts_killed += 1
            if worker.process.returncode >= 0 or self._starts_killed >= _MOST_STARTS_KILLED:
                hint = "" if self._has_been_ready or has_loaded_project else _PORT_HINT
                self._give_up(f"A worker {ended.crash} before it was ready. Its error is above.{hint}")

    def _give_up(self, error: str) -> None:
        self._error = error
        if self._reloader:
            logger.error("%s Waiting for the code to change.", error)
        else:
            self._stop(self._options.shutdown_timeout)

    def _blame(self, subscribers: Collection[str], cause: Cause) -> None:
        if self._uses_quarantine:
            self._quarantine.add(subscribers, cause, self._ticked_at)

    def _blame_for_hanging(self, worker: WorkerProcess, subscribers: Collection[str]) -> None:
        for name in sorted(subscribers):
            message = "A handler of %s is stuck in worker %d, which ends once its other handlers finish."
            logger.warning(message, name, worker.process.pid)
        self._blame(subscribers, Cause.STUCK)

    def _blame_for_blocking(self, worker: WorkerProcess) -> None:
        if worker.is_frozen and worker.is_active:
            # Any of the running handlers may be the one that holds the GIL.
            running = worker.running_subscribers()
            self._blame(running, Cause.BLOCKED if len(running) == 1 else Cause.SUSPECTED)
        elif worker.report.blocking:
            self._blame([worker.report.blocking], Cause.BLOCKED)

    def _blame_for_crash(self, ended: WorkerExit) -> None:
        if ended.isolated or (ended.was_frozen and len(ended.running) == 1):
            self._blame(ended.running, Cause.FATAL)
        elif not ended.was_killed:
            self._blame(ended.running, Cause.SUSPECTED)

    def _all_is_done(self) -> bool:
        """Every worker has polled, and found nothing, since the last thing that any of them did."""
        status_files = [worker.status_file for worker in self._workers]
        if not status_files or self._recovery.is_busy or not all(worker.ready for worker in self._workers):
            return False
        polled_at = min(status_file[StatusField.IDLE_AT] for status_file in status_files)
        activity = (
            status_file[field]
            for status_file in status_files
            for field in (StatusField.BUSY_AT, StatusField.SUSPECT_SEEN_AT)
        )
        return polled_at > max(self._recovery.finished_at, *activity)
