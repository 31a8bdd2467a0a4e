from argparse import ArgumentParser
from dataclasses import asdict, fields
from datetime import datetime
from typing import Any

from django.core.management import CommandError

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.durations import describe, to_seconds
from django_domain_events.management.flags import Options, add_common_flags, read_database
from django_domain_events.management.host_check import check_host, check_host_unless_database_down
from django_domain_events.management.partitions import hold_notes, report_json, write_report
from django_domain_events.management.schedules import write_schedules
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.backfills import BackfillStatus
from django_domain_events.operations.group_status import OpenGroups, read_open_groups
from django_domain_events.operations.managers import ManagerStatus
from django_domain_events.operations.partition_status import PartitionReport, partition_report
from django_domain_events.operations.status import (
    OVERDUE_AFTER,
    SystemStatus,
    read_status,
)
from django_domain_events.operations.subscriber_status import SubscriberStatus
from django_domain_events.queue.counts import Count
from django_domain_events.text import one_line

HELP = "Show each subscriber's backlog, the managers and the schedules."

_PARTITIONS_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--check",
        action="store_true",
        help="Exit with 1 when a manager is missing or stalled, or work is overdue.",
    )
    add(
        "--this-host",
        action="store_true",
        help="Look only at this host's managers, and at no backlog.",
    )
    add(
        "--unless-database-down",
        action="store_true",
        help="With --check --this-host, for a liveness probe: pass while the database is down or read-only.",
    )
    add(
        "--overdue-after",
        metavar="DURATION",
        default=OVERDUE_AFTER,
        help=f"How long work may be due before it is overdue. Default: {describe(OVERDUE_AFTER)}.",
    )
    add_common_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    overdue_after = to_seconds(options["overdue_after"], "--overdue-after")
    if options["this_host"]:
        problems = _report_host(terminal, options)
    elif options["unless_database_down"]:
        raise CommandError("--unless-database-down is for a liveness probe. Add --this-host.")
    else:
        db = read_database(options)
        status = read_status(using=db.alias, overdue_after=overdue_after)
        problems = [problem.message for problem in status.problems]
        if options["json"]:
            terminal.json(_as_json(db, status))
        elif options["check"]:
            _write_health(terminal, status, with_problems=False)
        else:
            _write_status(terminal, db, status)
    if problems and options["check"]:
        raise CommandError(one_line(" ".join(problems), 2000))


def _report_host(terminal: Terminal, options: Options) -> list[str]:
    if options["unless_database_down"]:
        status = check_host_unless_database_down(database(options["database"]))
    else:
        status = check_host(read_database(options))
    if options["json"]:
        managers = list(map(_manager_json, status.managers))
        terminal.json({"healthy": status.healthy, "host": status.host, "managers": managers})
    elif status.healthy or not options["check"]:
        terminal.write(status.message, terminal.style.SUCCESS if status.healthy else terminal.style.ERROR)
        if not options["check"]:
            _write_managers(terminal, status.managers)
    return [] if status.healthy else [status.message]


def _write_health(terminal: Terminal, status: SystemStatus, *, with_problems: bool) -> None:
    if status.healthy:
        count = len(status.live_managers)
        alive = "1 manager is" if count == 1 else f"{count} managers are"
        style = terminal.style.WARNING if status.warnings else terminal.style.SUCCESS
        terminal.write(f"Healthy: {alive} alive, and no work is overdue.", style)
    for problem in status.problems if with_problems else ():
        terminal.write(problem.message, terminal.style.ERROR)
    for warning in status.warnings:
        terminal.write(warning.message, terminal.style.WARNING)


def _write_status(terminal: Terminal, db: Backend, status: SystemStatus) -> None:
    _write_health(terminal, status, with_problems=True)
    if any(one.is_failing for one in status.subscribers):
        terminal.write("For the causes of failures, run: manage.py domain_events failures")
    if status.subscribers:
        terminal.heading("Subscribers")
        numbers = [
            "BACKLOG",
            "OLDEST",
            "RUNNING",
            "LATER",
            "HELD",
            "RETRYING",
            "FAILED",
            "PER MIN",
            "RUN TIME",
        ]
        rows = [_subscriber_row(one, status) for one in status.subscribers]
        terminal.table(["NAME", *numbers, "NOTE"], rows, right=numbers)
    if waiting := status.waiting:
        terminal.heading("Waiting")
        terminal.table(
            ["NAME", "WAITS FOR"], [(one.name, one.waits_for.label) for one in waiting if one.waits_for]
        )
    for one in status.subscribers:
        write_report(terminal, one.name, _partitions(db, one, status.now), one.partitions, status.now)
    _write_backfills(terminal, status.backfills)
    _write_groups(terminal, read_open_groups(db))
    _write_managers(terminal, status.managers)
    write_schedules(terminal, status)


def _partitions(db: Backend, one: SubscriberStatus, now: datetime) -> PartitionReport:
    if not one.has_partitions_to_show:
        return PartitionReport([], [])
    return partition_report(db, one.names, now, _PARTITIONS_SHOWN, one.partition_backlogs)


def _subscriber_row(one: SubscriberStatus, status: SystemStatus) -> list[object]:
    notes = {
        "paused": one.paused,
        f"rebuild {one.rebuild}": one.rebuild,
        **dict.fromkeys(hold_notes(one.open_breaker, one.held_until, status.now), True),
        "overdue": one.overdue,
        "catching up": one.catching_up,
        f"{one.postponed} postponed": one.postponed,
        f"{one.discarded_on_failure} discarded by on_failure": one.discarded_on_failure,
        f"{one.recent.continued:,} recent step{'s' * (one.recent.continued != 1)}": one.recent.continued,
        "at its limit": one.limited,
        "quarantined": one.quarantined,
        "no manager": one.unserved and status.live_managers,
        "not in the code": not one.in_code,
    }
    age, run_time = one.oldest_due_seconds, one.recent.mean_run_seconds
    return [
        one.name,
        one.backlog,
        None if age is None else describe(round(age)),
        *(one.running, one.scheduled, one.held_back, one.retrying, one.failed),
        f"{one.per_minute:,.1f}",
        None if run_time is None else describe(run_time),
        ", ".join(note for note, applies in notes.items() if applies),
    ]


def _write_backfills(terminal: Terminal, backfills: list[BackfillStatus]) -> None:
    if not backfills:
        return
    terminal.heading("Backfills")
    terminal.table(
        ["NAME", "STATE", "HISTORY READ", "SINCE", "STARTED", "NO LONGER IN THE CODE"],
        [
            (
                *(one.subscriber, one.state.label, f"{one.percent}%"),
                one.since or (one.started_at and "the beginning"),
                *(one.started_at, ", ".join(one.abandoned)),
            )
            for one in backfills
        ],
        right=["HISTORY READ"],
    )


def _write_groups(terminal: Terminal, groups: OpenGroups) -> None:
    if not groups.oldest:
        return
    is_cut = groups.total.value > len(groups.oldest)
    terminal.heading(
        "Open groups" + (f", the oldest {len(groups.oldest)} of {groups.total}" if is_cut else "")
    )
    rows = []
    for one in groups.oldest:
        held_by = (
            one.held_by and f"delivery {one.held_by.id} of {one.held_by.subscriber}, {one.held_by.status}"
        )
        rows.append((one.then, one.tenant, one.opened_at, held_by or "not checked yet"))
    terminal.table(["THEN", "TENANT", "OPENED", "HELD BY"], rows)


def _write_managers(terminal: Terminal, managers: list[ManagerStatus]) -> None:
    if not managers:
        return
    terminal.heading("Managers")
    terminal.table(
        ["HOST", "PID", "STATE", "PROCESSES", "THREADS", "QUEUES", "STARTED", "LAST SEEN"],
        [
            (
                *(one.host, one.pid, _state_of(one), one.processes, one.threads),
                *(", ".join(one.queues), one.started_at, one.heartbeat_at),
            )
            for one in managers
        ],
        right=["PID", "PROCESSES", "THREADS"],
    )


def _state_of(manager: ManagerStatus) -> str:
    if not manager.alive:
        return "dead"
    return "stalled" if manager.stalled else "alive"


def _as_json(db: Backend, status: SystemStatus) -> dict[str, Any]:
    groups = read_open_groups(db)
    return {
        "healthy": status.healthy,
        "now": status.now,
        "problems": list(map(asdict, status.problems)),
        "warnings": list(map(asdict, status.warnings)),
        "subscribers": [_subscriber_json(db, one, status.now) for one in status.subscribers],
        "managers": list(map(_manager_json, status.managers)),
        "groups": {
            "open": groups.total.value,
            "capped": groups.total.capped,
            "oldest": list(map(asdict, groups.oldest)),
        },
        "schedules": list(map(asdict, status.schedules)),
        "stored_schedules": {
            **{name: count.value for name, count in status.stored_schedules._asdict().items()},
            "capped": status.stored_schedules.total.capped,
        },
    }


def _manager_json(manager: ManagerStatus) -> dict[str, Any]:
    # What a manager reports about subscribers is given with each of those.
    values = {name: value for name, value in asdict(manager).items() if name not in ("quarantined", "waits")}
    return {**values, "stalled": bool(manager.stalled)}


def _subscriber_json(db: Backend, one: SubscriberStatus, now: datetime) -> dict[str, Any]:
    names = [field.name for field in fields(one) if field.name not in ("recent", "partition_backlogs")]
    values = {name: getattr(one, name) for name in names}
    counts = {name: value for name, value in values.items() if isinstance(value, Count)}
    return {
        **values,
        **{name: count.value for name, count in counts.items()},
        "capped": [name for name, count in counts.items() if count.capped],
        "backfill": one.backfill and asdict(one.backfill),
        "open_breaker": one.open_breaker and one.open_breaker._asdict(),
        "partitions": report_json(_partitions(db, one, now), one.partitions),
        "mean_run_seconds": one.recent.mean_run_seconds,
        "mean_wait_seconds": one.recent.mean_wait_seconds,
    }
