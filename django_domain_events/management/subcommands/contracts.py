import textwrap
from argparse import ArgumentParser
from collections import Counter
from itertools import groupby, islice
from pathlib import Path

from django.conf import settings
from django.core.management import CommandError

from django_domain_events.backends.base import Backend
from django_domain_events.contracts import snapshot, waiting
from django_domain_events.contracts.changes import Change, Severity
from django_domain_events.contracts.comparison import compare
from django_domain_events.contracts.stored_schedules import unfit_schedules
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.management.flags import Options, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.text import one_line

HELP = "Write a snapshot of the events and subscriptions, and refuse changes that would break a deploy."

FILE_NAME = "event_contracts.json"
_HEADINGS = {
    Severity.UNSAFE: ("Unsafe", "ERROR"),
    Severity.CANNOT_JUDGE: ("Cannot judge", "WARNING"),
    Severity.WARNING: ("Warning", "WARNING"),
    Severity.SAFE: ("Safe", "SUCCESS"),
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--check", action="store_true", help="Write nothing, and exit with 1 if the snapshot is out of date.")
    add("--force", action="store_true", help="Accept unsafe changes, or replace an unreadable snapshot.")
    add(
        "--database",
        metavar="ALIAS",
        help="Also try this code on the deliveries that are waiting in this database. Implies --check.",
    )
    add(
        "--file",
        metavar="PATH",
        help=f"The snapshot's file. Default: {FILE_NAME} in settings.BASE_DIR, or else in the current "
        "folder.",
    )


def run(terminal: Terminal, options: Options) -> None:
    db = None if options["database"] is None else read_database(options)
    path = Path(options["file"] or getattr(settings, "BASE_DIR", "")).expanduser()
    if not options["file"] or path.is_dir():
        path /= FILE_NAME
    try:
        problems = _compare(terminal, path, check=options["check"] or bool(db), force=options["force"])
    except OSError as error:
        raise CommandError(f"Cannot use {path}: {error.strerror}. Choose another with --file.") from error
    if db:
        problems += _try_waiting(terminal, db) + _try_schedules(terminal, db)
    if problems:
        raise CommandError(" ".join(problems))


def _compare(terminal: Terminal, path: Path, *, check: bool, force: bool) -> list[str]:
    """Compare the code with the snapshot, and write it if allowed.

    Returns the reasons to fail the command.
    """
    new = snapshot.take(get_registry())
    try:
        old = snapshot.read(path)
    except snapshot.UnreadableSnapshot:
        if check or not force:
            raise
        old = None
    if old and snapshot.is_same(old, new):
        terminal.write(f"{path} is up to date.")
        return []
    if check and old and snapshot.is_same(old, snapshot.without_key_options(new)):
        terminal.write(
            f"{path} is up to date, but does not record key options, so a changed key goes unnoticed. "
            "Run `domain_events contracts`, and commit it."
        )
        return []
    changes = compare(old, new) if old else []
    _show_changes(terminal, changes)
    unsafe = Counter(change.kind.severity for change in changes)[Severity.UNSAFE]
    if unsafe and not force:
        return [
            f"{_count(unsafe, 'change')} would break waiting events or a rolling deploy. Take the steps "
            "above, or accept the risk with `domain_events contracts --force`."
        ]
    if check:
        state = "is out of date" if old else "does not exist"
        return [f"{path} {state}. Run `domain_events contracts{' --force' * bool(unsafe)}`, and commit it."]
    snapshot.write(path, new)
    contents = f"{_count(len(new.events), 'event')} and {_count(len(new.subscribers), 'subscriber')}"
    terminal.write(f"Wrote {path}, with {contents}. Commit it.")
    return []


def _show_changes(terminal: Terminal, changes: list[Change]) -> None:
    for severity, (heading, style) in _HEADINGS.items():
        own = sorted((one for one in changes if one.kind.severity is severity), key=lambda one: one.kind.name)
        if not own:
            continue
        terminal.write(f"{heading}:", getattr(terminal.style, style))
        for kind, alike in groupby(own, key=lambda change: change.kind):
            for change in alike:
                terminal.write(f"  {one_line(str(change), 1000)}")
            for line in textwrap.wrap(kind.advice, 96, break_on_hyphens=False):
                terminal.write(f"    {line}")
        terminal.write()


def _try_waiting(terminal: Terminal, db: Backend) -> list[str]:
    found = waiting.check_unfinished(db, get_registry())
    _show_findings(terminal, "Waiting, and this code cannot take them:", found.waiting)
    _show_findings(terminal, "Failed already, and a retry with this code would not help:", found.failed)
    for (name, version), count in found.not_upgraded.items():
        terminal.write(
            f"Version {version} of {name} has {_count(count, 'delivery')} left, and no upgrade(). "
            "The data fits, and will be read as it was stored.",
            terminal.style.WARNING,
        )
    checked = f"{_count(found.checked, 'unfinished delivery')} in database {db.alias!r}"
    if found.waiting.total:
        return [f"Of {checked}, {found.waiting.total:,} would fail or wait for ever under this code."]
    terminal.write(f"Checked {checked}. This code can take all that are waiting.")
    return []


def _try_schedules(terminal: Terminal, db: Backend) -> list[str]:
    unfit = unfit_schedules(db)
    if not (first := list(islice(unfit, 10))):
        return []
    terminal.heading("Stored schedules whose event does not fit this code:")
    for line in first:
        terminal.write(f"  {line}")
    count = len(first) + sum(1 for _ in unfit)
    return [f"{_count(count, 'stored schedule')} could not publish under this code."]


def _show_findings(terminal: Terminal, heading: str, findings: waiting.Findings) -> None:
    if not findings.total:
        return
    terminal.heading(heading)
    for cause, count in findings.counts.most_common():
        examples = ", ".join(map(str, findings.examples[cause]))
        what = f"{cause.subscriber}, {_count(count, 'delivery')} of {cause.event_name}"
        terminal.write(f"  {one_line(what, 600)}")
        terminal.write(f"    {cause.problem}")
        terminal.write(f"    Events: {examples}{', ...' * (count > len(findings.examples[cause]))}")
    if others := findings.total - findings.counts.total():
        terminal.write(f"  And {others:,} more, for other reasons.")
    terminal.write()


def _count(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
