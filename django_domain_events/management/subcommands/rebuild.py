from argparse import ArgumentParser
from collections.abc import Callable

from django.core.management import CommandError
from django.utils.module_loading import import_string

from django_domain_events.management.bulk import EVENT_NOUNS, Action, write_report
from django_domain_events.management.flags import Options, add_change_flags, read_database
from django_domain_events.management.terminal import INTERRUPTED, Terminal
from django_domain_events.operations.pausing import would_switch
from django_domain_events.operations.rebuilding.history import kept_events
from django_domain_events.operations.rebuilding.steps import Rebuild
from django_domain_events.operations.reports import Report
from django_domain_events.operations.selection import subscriber_in_code

HELP = "Refill a read model: give its subscriber every kept event again, in order and before live ones."


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="SUBSCRIBER", help="A subscriber's name or alias.")
    add("--reset", metavar="PATH", help="The dotted path of a function that empties the read model.")
    add("--force", action="store_true", help="Go ahead even if retention may have removed history.")
    add_change_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    db = read_database(options)
    subscriber = subscriber_in_code(db, options["name"])
    name, reset = subscriber.name, _read_reset(options["reset"])
    rebuild = Rebuild(db, subscriber, reset, options["force"])
    count = kept_events(db, subscriber).count()
    action = Action("queue up to", "Queued", EVENT_NOUNS, f" for {name}")
    if options["dry_run"]:
        write_report(terminal, options, action, Report(count))
        return
    if options["interactive"]:
        first = f"Call {options['reset']}, and" if reset else "Without a --reset,"
        terminal.confirm(f"{first} {action.verb} {action.of(count)}? What it publishes is published again.")
    try:
        with terminal.progress(count, "events") as advance:
            report = rebuild.run(
                lambda reason: terminal.warn(f"Waiting for {reason}."), lambda done: advance(done.total)
            )
    except KeyboardInterrupt as error:
        raise CommandError(
            " ".join(["Interrupted.", *getattr(error, "__notes__", ())]), returncode=INTERRUPTED
        ) from None
    write_report(terminal, options, action, report)
    if would_switch(db, subscriber.names, None, False):
        terminal.warn(f"{name} was paused by someone else, and stays so. Resume it to fill the read model.")


def _read_reset(given: str | Callable[[], object] | None) -> Callable[[], object] | None:
    try:
        reset = import_string(given.strip().replace(":", ".")) if isinstance(given, str) else given
    except ImportError as error:
        raise CommandError(
            f"--reset cannot be imported: {error}. Give a path such as shop.reports.clear."
        ) from None
    if given is not None and not callable(reset):
        raise CommandError(f"--reset must name a function, and {given} is not one.")
    return reset
