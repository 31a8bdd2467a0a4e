import sys
from argparse import ArgumentParser
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.management.flags import Options, add_change_flags, reachable_tenant, read_database
from django_domain_events.management.json_input import read_json
from django_domain_events.management.terminal import Terminal
from django_domain_events.models import Event
from django_domain_events.publishing.api import publish, publish_group
from django_domain_events.scope import suppress_events
from django_domain_events.text import one_line

HELP = "Publish an event, with its data as JSON in an argument, a file or standard input."


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="The event's name.")
    # With nargs="?", argparse before Python 3.13 refuses a flag between the name and the data. So this
    # positional argument is made optional by hand.
    add("data", metavar="JSON", help="The data, or - for standard input. Default: {}.").required = False
    add("--file", metavar="PATH", help="Read the data from this file.")
    add("--group", action="store_true", help="The data is a list: publish one event for each item.")
    add(
        "--after",
        metavar="WHEN",
        help="Delay the deliveries by a duration such as '1 hour', or until an ISO 8601 time.",
    )
    add("--subject", help="What the event is about, such as shop.order:7.")
    add("--tenant", help="The event's tenant. Default: the current tenant, if there is one.")
    add("--correlation-id", metavar="ID", help="The id of a chain of events that began in another system.")
    add("--metadata", metavar="JSON", help="The event's metadata, as a JSON object.")
    add("--idempotency-key", metavar="KEY", help="Publish only once under this key.")
    add_change_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    db, name, key = read_database(options), options["name"].strip(), options["idempotency_key"]
    data = _read_data(terminal, options)
    if options["group"] and key is not None:
        raise CommandError("--idempotency-key is for one event, and cannot be used with --group.")
    if options["group"] and not isinstance(data, list):
        raise CommandError("With --group the data must be a JSON list, with one item for each event.")
    metadata = None if options["metadata"] is None else read_json(options["metadata"], "--metadata")
    shared = {
        "after": options["after"],
        "subject": options["subject"],
        "metadata": metadata,
        "correlation_id": options["correlation_id"],
        "using": db.alias,
    }
    if options["tenant"] is not None:
        shared["tenant"] = reachable_tenant(options["tenant"])
    with suppress_events() if options["dry_run"] else nullcontext():
        if options["group"]:
            events = publish_group(name, data, **shared)
        else:
            events = [publish(name, data, idempotency_key=key, **shared)]
    if options["json"]:
        ids = [] if options["dry_run"] else [event.uuid for event in events]
        created = len(events) if options["dry_run"] else sum(event.created for event in events)
        terminal.json({"changed": created, "ids": ids, "dry_run": options["dry_run"]})
    elif options["verbosity"]:
        terminal.write(_outcome(db, name, events, dry_run=options["dry_run"]))
    if not get_registry().routes(name):
        terminal.warn(f"No subscriber takes {name}.")


def _read_data(terminal: Terminal, options: Options) -> Any:
    text, path = options["data"], options["file"]
    if text is not None and path is not None:
        raise CommandError("Give the data as an argument or with --file, not both.")
    if "-" in (text, path):
        return read_json(_standard_input(), "Standard input")
    if path is not None:
        try:
            return read_json(Path(path).read_bytes(), one_line(str(path)))
        except (OSError, ValueError) as error:
            raise CommandError(one_line(f"--file: {error}")) from None
    if text is None:
        piped = _standard_input() if terminal.has_piped_input else b""
        return read_json(piped, "Standard input") if piped else {}
    if text.lower().endswith(".json"):
        raise CommandError(one_line(f"To read a file, write --file {text}"))
    return read_json(text, "The data")


def _standard_input() -> str | bytes:
    # Read bytes where possible, because the piped data may not be in the locale's encoding.
    read: str | bytes = getattr(sys.stdin, "buffer", sys.stdin).read()
    return read


def _outcome(db: Backend, name: str, events: list[Event], *, dry_run: bool) -> str:
    what = f"{name} {events[0].uuid}" if len(events) == 1 and not dry_run else f"{len(events):,} x {name}"
    if dry_run:
        return f"Would publish {what}. The data is valid."
    if events and not events[0].created:
        return f"Published already under this key: {what}."
    subscribers: Counter[str] = Counter()
    for chunk in chunks(events):
        subscribers.update(db.deliveries.filter(event__in=chunk).values_list("subscriber", flat=True))
    return f"Published {what} to {', '.join(sorted(subscribers)) or 'no subscriber'}."
