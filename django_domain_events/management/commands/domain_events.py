import os
import sys
from argparse import SUPPRESS, ArgumentParser
from importlib import import_module
from types import ModuleType
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError

from django_domain_events.exceptions import DomainEventsError
from django_domain_events.management.base import EventsCommand
from django_domain_events.management.terminal import INTERRUPTED, Terminal
from django_domain_events.tenancy import current_tenant
from django_domain_events.text import as_label, printable

# Each is a module in management/subcommands, with HELP, add_arguments(parser) and run(terminal, options).
SUBCOMMANDS = (
    "status",
    "partitions",
    "list",
    "show",
    "failures",
    "retry",
    "discard",
    "replay",
    "rebuild",
    "erase",
    "pause",
    "resume",
    "limit",
    "purge",
    "forget_backfill",
    "publish",
    "catalog",
    "contracts",
)
# These keep to the current tenant, or read only the code. Any other is refused while a tenant is current.
_SERVE_TENANTS = ("list", "show", "failures", "retry", "discard", "replay", "erase", "publish", "catalog")


class Command(EventsCommand):
    help = "Shows how events and deliveries are doing, and acts on them."

    def add_arguments(self, parser: ArgumentParser) -> None:
        subparsers = parser.add_subparsers(dest="subcommand", required=True, metavar="SUBCOMMAND")
        for name in SUBCOMMANDS:
            module = _module(name)
            subparser = subparsers.add_parser(name, help=module.HELP, description=module.HELP)
            module.add_arguments(subparser)
            _accept_djangos_options(subparser)

    def execute(self, *args: Any, **options: Any) -> Any:
        if options.get("unless_database_down"):
            # System checks may connect to the database, and would then fail with it.
            options["skip_checks"] = True
        return super().execute(*args, **options)

    def handle(self, *args: Any, **options: Any) -> None:
        terminal = Terminal(self)
        try:
            _require_reach(options["subcommand"])
            _module(options["subcommand"]).run(terminal, options)
            terminal.explain_hidden_values()
        except (DomainEventsError, ImproperlyConfigured) as error:
            raise CommandError(printable(str(error), 5000)) from error
        except KeyboardInterrupt:
            raise CommandError("Interrupted.", returncode=INTERRUPTED) from None
        except BrokenPipeError:
            # A reader such as `head` has seen enough. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)


def _require_reach(subcommand: str) -> None:
    if subcommand not in _SERVE_TENANTS and (tenant := current_tenant()) is not None:
        raise CommandError(
            f"`{subcommand}` concerns the whole system, and this command runs under the tenant "
            f"{as_label(tenant)}. Run it with no current tenant."
        )


def _module(name: str) -> ModuleType:
    return import_module(f"django_domain_events.management.subcommands.{name}")


def _accept_djangos_options(parser: ArgumentParser) -> None:
    """Add Django's standard options to a subcommand, or they would work only before the subcommand's name."""
    hidden: dict[str, Any] = {"default": SUPPRESS, "help": SUPPRESS}
    parser.add_argument("-v", "--verbosity", type=int, choices=range(4), **hidden)
    for flag in ("--settings", "--pythonpath"):
        parser.add_argument(flag, **hidden)
    for flag in ("--traceback", "--no-color", "--force-color", "--skip-checks"):
        parser.add_argument(flag, action="store_true", **hidden)
