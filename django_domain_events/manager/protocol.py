"""What a supervisor tells its workers. `status_file` is the way back.

After an upgrade in place, an old supervisor starts new workers. So the encoded form only gains fields,
whose defaults are what an old supervisor means.
"""

from enum import StrEnum

import msgspec

from django_domain_events.manager.options import Options

#: Holds a WorkerSpec. A process that has this variable is a worker.
WORKER_VARIABLE = "_DOMAIN_EVENTS_WORKER"


class Role(StrEnum):
    REGULAR = "regular"
    # Runs suspects, one at a time, so that a crash has only one possible cause.
    ISOLATED = "isolated"
    # Runs subscribers that have ended or blocked a process, away from the others.
    QUARANTINE = "quarantine"


class Identity(msgspec.Struct, frozen=True):
    """The manager, as its record in the database names it."""

    id: str
    host: str
    pid: int


class WorkerSpec(msgspec.Struct, frozen=True):
    options: Options
    manager: Identity
    role: Role
    worker_id: int
    # Whether this worker runs the schedules and the other chores.
    runs_maintenance: bool = msgspec.field(name="keeps_house")
    status_path: str = msgspec.field(name="board_path")
    # The subscribers that a regular worker leaves alone, or the only ones that a quarantine worker runs.
    quarantined: list[str]
    # A test runner renames databases after the settings are read.
    database_names: dict[str, str]
    # How many calls each runner may have beyond its capacity. The status file has a cell for each.
    spare_slots: int = 1
    # The room in the status file for the worker's report.
    report_bytes: int = 0
    # How many spare slots the event loop has besides `spare_slots`. These have cells too.
    extra_async_slots: int = 0


class WorkerCommand(msgspec.Struct, omit_defaults=True):
    """One line on a worker's standard input. The end of that input means that the supervisor is gone."""

    stop_within: float | None = None
    quarantined: list[str] | None = None
