from argparse import ArgumentParser

from django_domain_events.management.bulk import (
    DELIVERY_NOUNS,
    Action,
    add_bulk_flags,
    chosen_deliveries,
    perform,
)
from django_domain_events.management.flags import Options, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.models.delivery import FAILING
from django_domain_events.operations.deliveries import retry_in_batches
from django_domain_events.operations.reports import preview_retry

HELP = (
    "Make failed and retrying deliveries due now. To retry discarded deliveries, give their ids "
    "or --status discarded."
)


def add_arguments(parser: ArgumentParser) -> None:
    add_bulk_flags(parser, "deliveries")
    parser.add_argument(
        "--force",
        action="store_true",
        help="Also retry deliveries whose on_failure function has published its event.",
    )


def run(terminal: Terminal, options: Options) -> None:
    # Cancelled deliveries are discarded ones, and a broad retry must not bring those back.
    rows = chosen_deliveries(read_database(options), options, FAILING)
    action = Action("retry", "Retried", DELIVERY_NOUNS)
    force = options["force"]
    perform(terminal, options, action, preview_retry(rows, force=force), retry_in_batches(rows, force=force))
