from argparse import ArgumentParser

from django_domain_events.management.bulk import Action, perform
from django_domain_events.management.flags import Options, add_change_flags, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.backfills import forget_backfill, forgettable
from django_domain_events.operations.reports import Report
from django_domain_events.text import one_line

HELP = "Stop keeping events for a backfill that was removed from the code, so that they can be purged."


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("subscriber", metavar="SUBSCRIBER", help="The subscriber's name.")
    parser.add_argument(
        "--force",
        action="store_true",
        help="Also forget a backfill that is still in the code. It then starts again, as if newly declared.",
    )
    add_change_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    db, name, force = read_database(options), options["subscriber"], options["force"]
    preview = Report(forgettable(db, name, force=force).count())
    action = Action(
        "forget",
        "Forgot",
        ("event name", "event names"),
        f" in the backfill of {one_line(name)}",
        "The events that it has not got yet can then be purged.",
    )
    perform(terminal, options, action, preview, (forget_backfill(db, name, force=force) for _ in range(1)))
