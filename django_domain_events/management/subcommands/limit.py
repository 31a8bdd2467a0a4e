from argparse import ArgumentParser

from django.core.management import CommandError

from django_domain_events.management.flags import Options, add_change_flags, read_database
from django_domain_events.management.partitions import add_partition_flags, read_partition_flags, title_of
from django_domain_events.management.switching import report_changes
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.limits import override_limits, read_overrides, would_override
from django_domain_events.operations.partition_names import OMITTED
from django_domain_events.operations.selection import subscriber_names

HELP = "Give one partition another concurrency or rate than its subscriber declares."

_DECLARED = "declared"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="SUBSCRIBER", help="A subscriber's name or alias.")
    add_partition_flags(parser)
    add("--concurrency", metavar="N", help=f"The most calls at once, or '{_DECLARED}'.")
    add("--rate", metavar="RATE", help=f"The highest rate of calls, such as 100/minute, or '{_DECLARED}'.")
    add_change_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    overrides = read_overrides(_limit(options["concurrency"]), _limit(options["rate"]))
    db = read_database(options)
    names = subscriber_names(db, options["name"])
    if (partition := read_partition_flags(names[0], options)) is None:
        raise CommandError("Name a partition, with --partition, --tenant or --shared.")
    change = would_override if options["dry_run"] else override_limits
    title = title_of(names[0], partition)
    if has_changed := change(db, names, partition, overrides):
        line = f"{'Would change' if options['dry_run'] else 'Changed'} the limits of {title}."
    else:
        line = f"{title} has these limits already."
    report_changes(terminal, options, [line], int(has_changed))


def _limit(given: object) -> object:
    if given is None:
        return OMITTED
    if not isinstance(given, str):
        return given
    return None if given == _DECLARED else int(given) if given.isdecimal() and len(given) < 20 else given
