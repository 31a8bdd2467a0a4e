"""A worker as its supervisor sees it: from outside, through its status file."""

import math
import os
import signal
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import msgspec
from django.db import connections

from django_domain_events.conf import get_settings
from django_domain_events.manager.deadlines import (
    EXIT_SECONDS,
    OVERDUE_SECONDS,
    SILENT_SECONDS,
    START_SECONDS,
)
from django_domain_events.manager.options import Options
from django_domain_events.manager.os_signals import describe_exit
from django_domain_events.manager.protocol import Identity, Role, WorkerCommand, WorkerSpec
from django_domain_events.manager.status_file import (
    Phase,
    Ready,
    Running,
    StatusField,
    Stuck,
    WorkerReport,
    WorkerStatusFile,
)
from django_domain_events.manager.supervisor.launch import Launcher
from django_domain_events.manager.supervisor.recovery import WorkerExit
from django_domain_events.queue import leases

#: How many calls a runner may have beyond its capacity, for subscribers that have nothing running.
SPARE_SLOTS = 32
_REPORT_BYTES = 128 * 1024


def extra_async_slots(capacity: int) -> int:
    """Brings the event loop's spare slots, which need no threads, up to twice its capacity.

    A few partitions may fill the capacity with calls that hang. As many more partitions can then hang, and
    the rest still have as many slots as before.
    """
    return max(0, 2 * capacity - SPARE_SLOTS)


class Assignment(NamedTuple):
    """What a worker is for. Its replacement has the same."""

    role: Role
    #: Which of its --processes.
    number: int = 0
    #: Of a quarantine worker.
    group: int = 0
    #: The only subscriber whose suspects an isolated worker takes.
    subscriber: str | None = None


class WorkerProcess:
    def __init__(
        self,
        launcher: Launcher,
        options: Options,
        manager: Identity,
        assignment: Assignment,
        quarantined: list[str],
    ) -> None:
        self.assignment, self.role, self._quarantined = assignment, assignment.role, quarantined
        descriptor, self._path = tempfile.mkstemp(prefix="domain-events-")
        os.close(descriptor)
        self._id = leases.new_worker_id()
        if assignment.subscriber:
            options = msgspec.structs.replace(options, subscribers=(assignment.subscriber,))
        spec = WorkerSpec(
            options,
            manager,
            self.role,
            self._id,
            runs_maintenance=assignment == Assignment(Role.REGULAR, 0),
            status_path=self._path,
            quarantined=quarantined,
            database_names={
                alias: str(one["NAME"]) for alias, one in connections.settings.items() if one["NAME"]
            },
            spare_slots=SPARE_SLOTS,
            report_bytes=_REPORT_BYTES,
            extra_async_slots=extra_async_slots(options.async_concurrency),
        )
        self.status_file = WorkerStatusFile(spec)
        try:
            self.process = launcher.start(spec)
        except OSError:
            self.status_file.close()
            self._remove_file()
            raise
        self._started_at = time.monotonic()
        self.ready: Ready | None = None
        self.report = WorkerReport()
        #: The stuck handlers that have not returned.
        self.stuck: list[Stuck] = []
        #: For how long its main thread has not run, as when a handler holds the GIL.
        self._silent_seconds = 0.0
        self.was_asked_to_stop = False
        self._kill_at = math.inf
        self._stopped_answering = False

    @property
    def is_active(self) -> bool:
        return not self.was_asked_to_stop and self.status_file[StatusField.PHASE] < Phase.RETIRING

    @property
    def has_loaded_project(self) -> bool:
        return self.status_file[StatusField.HEARTBEAT_AT] > 0

    @property
    def is_frozen(self) -> bool:
        return self._silent_seconds >= SILENT_SECONDS

    @property
    def needs_replacing(self) -> bool:
        """Only its end stops a stuck handler. A frozen or blocked one may recover, but others are waiting."""
        if self.stuck:
            return True
        served = self.ready.subscribers if self.ready and self.role is Role.REGULAR else self._quarantined
        return len(served) > 1 and (self.is_frozen or self.report.blocking is not None)

    def had_work_since(self, moment: float) -> bool:
        return not self.status_file[StatusField.IDLE_AT] or self.status_file[StatusField.BUSY_AT] > moment

    def running_subscribers(self) -> set[str]:
        return {self.ready.subscribers[call.subscriber] for call in self.status_file.running() if self.ready}

    def set_quarantined(self, names: list[str]) -> None:
        if names != self._quarantined:
            self._quarantined = names
            self._send(WorkerCommand(quarantined=names))

    def stop(self, within: float) -> None:
        self.was_asked_to_stop = True
        self._send(WorkerCommand(stop_within=within))
        if self.status_file[StatusField.PHASE] == Phase.STARTING:
            # A worker that is still starting has claimed nothing, so killing it loses no work.
            self._kill_at = time.monotonic()
            self.process.kill()
        self._kill_at = min(self._kill_at, time.monotonic() + within + EXIT_SECONDS)

    def read_status(self) -> set[str]:
        """Returns the subscribers whose handlers are newly reported as stuck."""
        notes = self.status_file.new_notes()
        for note in notes:
            if isinstance(note, Ready):
                self.ready = note
                # Both sides have the file open now. Removing it early means that kill -9 leaves nothing.
                self._remove_file()
        self.report = self.status_file.read_report() or self.report
        new = [note for note in notes if isinstance(note, Stuck)]
        if self.stuck or new:
            in_flight = self.status_file.running()
            self.stuck = [note for note in self.stuck + new if any(_is_of(note, call) for call in in_flight)]
        return {note.subscriber for note in new if note.at_fault}

    def kill_if_hung(self, awake_since: float) -> None:
        """`awake_since` is when the supervisor last stood still itself, and perhaps the worker with it."""
        now, phase = time.monotonic(), self.status_file[StatusField.PHASE]
        heard_at = max(self.status_file[StatusField.HEARTBEAT_AT], awake_since)
        self._silent_seconds = now - heard_at if phase in (Phase.WORKING, Phase.RETIRING) else 0
        if phase == Phase.STOPPED:
            self._kill_at = min(self._kill_at, now + EXIT_SECONDS * 2)
        elif phase == Phase.STARTING:
            if now - max(self._started_at, awake_since) > START_SECONDS:
                self._stopped_answering, self._kill_at = True, now
        elif not self._stopped_answering and self._is_hung():
            self._stopped_answering, self._kill_at = True, now + 0.1
            if hasattr(signal, "SIGUSR2"):
                # faulthandler dumps the stacks without the GIL.
                self.process.send_signal(signal.SIGUSR2)
        if now >= self._kill_at:
            self.process.kill()

    def describe_end(self) -> WorkerExit:
        """What it left behind. Call this once, after it has exited."""
        self.read_status()
        code, ready = self.process.returncode, self.ready or Ready([], [])
        in_flight = self.status_file.running()
        orderly = self.status_file[StatusField.PHASE] == Phase.STOPPED
        orderly |= time.monotonic() >= self._kill_at and not self._stopped_answering
        stacks = {call.delivery_id: self.status_file.dumped_stack(call.thread) for call in in_flight}
        stuck = list(self.stuck)
        # A lone overdue call must be what held the GIL. Of several, any might have, so each runs again alone.
        if self._stopped_answering and not stuck and len(in_flight) == 1 and _overdue(in_flight) > 0:
            [call] = in_flight
            name, id = ready.subscribers[call.subscriber], call.delivery_id
            stack, deadline = list(stacks[id]), call.started + call.limit
            stuck.append(Stuck(name, call.token, [id], call.started, call.limit, stack, deadline))
        running = self.running_subscribers()
        ending = "stopped answering" if self._stopped_answering else describe_exit(code)
        self._close()
        return WorkerExit(
            worker_id=self._id,
            pid=self.process.pid,
            names=ready.names,
            isolated=self.role is Role.ISOLATED,
            crash=None if orderly else ending,
            running=sorted(running),
            in_flight=in_flight,
            stacks=stacks,
            stuck=stuck,
            was_frozen=self._stopped_answering,
            was_killed=not self._stopped_answering and code == -getattr(signal, "SIGKILL", 0),
        )

    def _send(self, command: WorkerCommand) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):
            self.process.stdin.write(msgspec.json.encode(command) + b"\n")

    def _is_hung(self) -> bool:
        if not self.is_frozen:
            return False
        in_flight = self.status_file.running()
        # A stuck handler stays overdue, which is no reason to cut off the handlers that are finishing.
        others = [call for call in in_flight if not any(_is_of(note, call) for note in self.stuck)]
        if _overdue(others or in_flight) > OVERDUE_SECONDS:
            return True
        # A worker that is silent for this long is about to lose its leases. A suspect's covers its timeout.
        is_losing_leases = self._silent_seconds > max(get_settings().lease * 0.6, 10)
        return is_losing_leases and not (self.role is Role.ISOLATED and in_flight)

    def _close(self) -> None:
        assert self.process.stdin is not None
        self.process.stdin.close()
        self.status_file.close()
        self._remove_file()

    def _remove_file(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)


def _is_of(note: Stuck, call: Running) -> bool:
    # The note leaves out a batch's first delivery if that could not be decoded.
    is_same_call = call.delivery_id in note.delivery_ids or note.started == call.started
    return note.token == call.token and is_same_call


def _overdue(in_flight: list[Running]) -> float:
    return max((time.monotonic() - call.started - call.limit for call in in_flight), default=-math.inf)
