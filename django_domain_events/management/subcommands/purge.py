from argparse import ArgumentParser

from django_domain_events.management.bulk import EVENT_NOUNS, Action, perform
from django_domain_events.management.flags import Options, add_change_flags, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.purging import count_purgeable, purge_in_batches
from django_domain_events.operations.reports import Report
from django_domain_events.operations.tidying import tidy_partitions

HELP = "Delete the finished events whose retention is over. Managers do this by themselves."


def add_arguments(parser: ArgumentParser) -> None:
    add_change_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    db = read_database(options)
    action = Action("purge", "Purged", EVENT_NOUNS, warning="This cannot be undone.")
    perform(terminal, options, action, Report(count_purgeable(db)), purge_in_batches(db))
    if not options["dry_run"]:
        list(tidy_partitions(db))
