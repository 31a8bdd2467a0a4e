"""The flags that several subcommands share."""

from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError
from django.db import Error as DatabaseFault

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import DELIVERIES
from django_domain_events.failures import message_of
from django_domain_events.tenancy import current_tenant, tenant_text
from django_domain_events.text import as_label, one_line

Options = dict[str, Any]


def add_common_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON, for scripts.")
    parser.add_argument(
        "--database",
        metavar="ALIAS",
        help="The database's alias. Default: the database to which events are written.",
    )


def add_change_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="Say what would change, and change nothing.")
    parser.add_argument(
        "--noinput",
        "--no-input",
        action="store_false",
        dest="interactive",
        help="Do not ask for confirmation.",
    )
    add_common_flags(parser)


def add_limit_flag(parser: ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--limit", default=default, metavar="N", help=f"Show at most this many rows. Default: {default}."
    )


def read_limit(options: Options) -> int:
    text = str(options["limit"]).strip()
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= 100_000):
        raise CommandError(f"--limit: {one_line(text, 50)!r} is not a whole number from 1 to 100000.")
    return int(text)


def reachable_tenant(given: object) -> str | None:
    """Read a value of --tenant, or None for --no-tenant. Raises CommandError if another tenant is current."""
    if given == "":
        raise CommandError("--tenant: The value is empty.")
    tenant = tenant_text(given, "--tenant")
    if (current := current_tenant()) not in (None, tenant):
        raise CommandError(
            f"This command runs under the tenant {as_label(str(current))}, and reaches only that tenant. "
            f"Leave out {'--no-tenant' if tenant is None else '--tenant'}, or run it with no current tenant."
        )
    return tenant


def read_database(options: Options) -> Backend:
    """Raises CommandError when it cannot be reached, or lacks the tables."""
    db = database(options["database"])
    try:
        migrated = DELIVERIES in db.connection.introspection.table_names()
    except DatabaseFault as error:
        raise CommandError(f"Cannot use database {db.alias!r}: {one_line(message_of(error))}") from error
    if not migrated:
        raise CommandError(f"Database {db.alias!r} has no tables for domain events. Run `manage.py migrate`.")
    return db
