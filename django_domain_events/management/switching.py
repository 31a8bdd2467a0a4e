"""What `pause` and `resume` share."""

from argparse import ArgumentParser

from django.core.management import CommandError

from django_domain_events.backends.base import Backend
from django_domain_events.management.flags import Options, add_change_flags, read_database
from django_domain_events.management.partitions import (
    add_partition_flags,
    describe_totals,
    read_partition_flags,
    title_of,
)
from django_domain_events.management.schedules import switch_schedules
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.partition_totals import partition_totals
from django_domain_events.operations.pausing import set_paused, would_switch
from django_domain_events.operations.selection import subscriber_names


def add_switch_flags(parser: ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="SUBSCRIBER", help="A subscriber's name or alias.")
    parser.add_argument(
        "--subscriber", action="append", metavar="NAME", help="Another way to give a subscriber's name."
    )
    parser.add_argument(
        "--schedule",
        action="append",
        metavar="NAME",
        help="Act on this schedule and not on a subscriber. For a tenant's schedule, add --tenant.",
    )
    add_partition_flags(parser)
    add_change_flags(parser)


def switch(terminal: Terminal, options: Options, *, paused: bool) -> None:
    if options["schedule"]:
        report_changes(terminal, options, *switch_schedules(options, paused=paused))
        return
    flagged = options["subscriber"] or []
    given = [*options["names"], *([flagged] if isinstance(flagged, str) else flagged)]
    if not given:
        raise CommandError("Name a subscriber. `status` lists them.")
    db = read_database(options)
    # All are looked up first, so that one misspelt name changes nothing.
    subscribers = dict.fromkeys(subscriber_names(db, name) for text in given for name in text.split(","))
    partitions = {names: read_partition_flags(names[0], options) for names in subscribers}
    changes = {names: would_switch(db, names, partition, paused) for names, partition in partitions.items()}
    verb, lines = "pause" if paused else "resume", []
    for names, partition in partitions.items():
        if not options["dry_run"]:
            changes[names] = set_paused(db, names, partition, paused)
        title = title_of(names[0], partition)
        if changes[names]:
            lines.append(f"Would {verb} {title}." if options["dry_run"] else f"{verb.title()}d {title}.")
        else:
            lines.append(f"{title} is {'paused already' if paused else 'not paused'}.")
        if not paused and partition is None:
            lines[-1] += _note_on_held_partitions(db, names)
    report_changes(terminal, options, lines, sum(changes.values()))


def _note_on_held_partitions(db: Backend, names: tuple[str, ...]) -> str:
    """Resuming a subscriber leaves them as they are, which its user may not expect."""
    totals = partition_totals(db, [names], db.now())[names]
    if not (counts := describe_totals(totals._replace(overridden=0))):
        return ""
    return f" Its partitions are unchanged: {counts}. To resume one, add --tenant or --partition."


def report_changes(terminal: Terminal, options: Options, lines: list[str], changed: int) -> None:
    """There is a line for each subscriber or partition, whether it has changed or not."""
    if options["json"]:
        skipped = {"unchanged": len(lines) - changed} if changed < len(lines) else {}
        terminal.json({"changed": changed, "skipped": skipped, "dry_run": options["dry_run"]})
    elif options["verbosity"]:
        terminal.write("\n".join(lines))
