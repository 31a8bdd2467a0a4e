"""A file through which a worker tells its supervisor what it is doing. It is still there after a crash.

The front is mapped into memory, so an update costs no system call. Notes are appended behind it, as are
the stacks that faulthandler dumps. Times are time.monotonic(), which the processes of a host share.

After an upgrade in place, an old supervisor reads new workers' files. So the layout changes only
as far as the supervisor's WorkerSpec says.
"""

import mmap
import os
import re
import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

import msgspec

from django_domain_events.failures import Stack
from django_domain_events.manager.protocol import WorkerSpec

_NUMBER = struct.Struct("d")
_CELL = struct.Struct("qqddQq")
# A report's length and checksum.
_REPORT_HEADER = struct.Struct("II")
_DUMPED_FRAME = re.compile(r'  File "(.*)", line (\d+) in (.*)')


class Phase(IntEnum):
    STARTING = 0
    WORKING = 1
    # Takes no more work, and may be replaced now.
    RETIRING = 2
    # Ended by its own decision. Any other end is a crash.
    STOPPED = 3


class StatusField(IntEnum):
    PHASE = 0
    # When its main thread last ran.
    HEARTBEAT_AT = 1
    # When it last had work.
    BUSY_AT = 2
    # When it last polled and found nothing to do; 0 while it has work.
    IDLE_AT = 3
    # When it last saw a suspect due.
    SUSPECT_SEEN_AT = 4


class Running(NamedTuple):
    """A handler call in flight."""

    delivery_id: int
    token: int
    started: float
    limit: float
    thread: int
    # An index into Ready.subscribers.
    subscriber: int


class Ready(msgspec.Struct, tag=True):
    subscribers: list[str]
    # Their names and aliases.
    names: list[str]


class Stuck(msgspec.Struct, tag=True):
    """A handler that did not return when it was interrupted."""

    subscriber: str
    token: int
    delivery_ids: list[int]
    started: float
    limit: float
    stack: list[tuple[str, int | None, str]]
    # When its time ran out: later than `started` + `limit`, if others blocked its event loop.
    deadline: float
    # False if another handler may have taken its time, by holding the GIL.
    at_fault: bool = True


class WorkerReport(msgspec.Struct, omit_defaults=True):
    """What a worker sees at present. Each replaces the one before."""

    #: The subscribers that have a suspect due, and when that was last so.
    suspects: dict[str, float] = {}
    #: Its threads that make no progress.
    stalled: list[str] = []
    #: The subscriber whose handler is blocking the event loop.
    blocking: str | None = None
    #: A value of `Wait` for each subscriber that waits.
    waits: dict[str, str] = {}


class WorkerStatusFile:
    def __init__(self, spec: WorkerSpec) -> None:
        spare = 2 * spec.spare_slots + spec.extra_async_slots
        self.cell_count = spec.options.threads + spec.options.async_concurrency + spare
        self._cells_start = len(StatusField) * _NUMBER.size
        self._report_start = self._cells_start + self.cell_count * _CELL.size
        self._size = self._read_until = self._report_start + spec.report_bytes
        self.file = open(spec.status_path, "a+b", buffering=0)  # noqa: SIM115
        if os.fstat(self.file.fileno()).st_size == 0:
            self.file.write(bytes(self._size))
        self._memory = mmap.mmap(self.file.fileno(), self._size)

    def __getitem__(self, field: StatusField) -> float:
        return float(_NUMBER.unpack_from(self._memory, field * _NUMBER.size)[0])

    def __setitem__(self, field: StatusField, value: float) -> None:
        self._write(field * _NUMBER.size, _NUMBER.pack(value))

    def show(self, cell: int, *running: int | float) -> None:
        """Fill a cell with the fields of a Running."""
        self._write(self._cells_start + cell * _CELL.size, _CELL.pack(*running))

    def clear(self, cell: int) -> None:
        self._write(self._cells_start + cell * _CELL.size, bytes(_CELL.size))

    def running(self) -> list[Running]:
        cells = self._memory[self._cells_start : self._report_start]
        return [Running(*row) for row in _CELL.iter_unpack(cells) if row[0]]

    def write_report(self, report: WorkerReport) -> None:
        """Leaves the last report standing if there is no room for this one."""
        text = msgspec.json.encode(report)
        if self._report_start + _REPORT_HEADER.size + len(text) <= self._size:
            self._write(self._report_start, _REPORT_HEADER.pack(len(text), zlib.crc32(text)) + text)

    def read_report(self) -> WorkerReport | None:
        """None before the first, and while the worker is writing one."""
        length, checksum = _REPORT_HEADER.unpack_from(self._memory, self._report_start)
        start = self._report_start + _REPORT_HEADER.size
        text = self._memory[start : start + length]
        return msgspec.json.decode(text, type=WorkerReport) if text and zlib.crc32(text) == checksum else None

    def add_note(self, note: Ready | Stuck) -> None:
        self.file.write(b"\n" + msgspec.json.encode(note) + b"\n")

    def new_notes(self) -> list[Ready | Stuck]:
        self.file.seek(self._read_until)
        text = self.file.read()
        whole = text[: text.rfind(b"\n") + 1]
        self._read_until += len(whole)
        return [
            msgspec.json.decode(line, type=Ready | Stuck) for line in whole.split(b"\n") if line[:1] == b"{"
        ]

    def dumped_stack(self, thread: int) -> Stack:
        """A thread's stack from faulthandler's latest dump, or nothing."""
        self.file.seek(self._size)
        dumps = re.findall(
            rf"hread 0x0*{thread:x} .*\n((?:  .*\n)*)", self.file.read().decode(errors="replace")
        )
        frames = _DUMPED_FRAME.findall(dumps[-1]) if dumps else []
        return [(file, int(line), function) for file, line, function in reversed(frames)]

    def close(self) -> None:
        self._memory.close()
        self.file.close()

    def _write(self, offset: int, data: bytes) -> None:
        # Struct.pack_into would zero the bytes first, and the supervisor could read those zeros.
        self._memory[offset : offset + len(data)] = data
