from argparse import ArgumentParser

from django.core.management import CommandError

from django_domain_events.declarations.subscribers.targets import target_text
from django_domain_events.management.bulk import EVENT_NOUNS, Action, add_bulk_flags, chosen_events, perform
from django_domain_events.management.flags import Options, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.partition_names import OMITTED
from django_domain_events.operations.replaying import replay_in_batches
from django_domain_events.operations.reports import Report
from django_domain_events.operations.selection import subscriber_in_code
from django_domain_events.text import as_label

HELP = (
    "Give a subscriber, or its --target, the events that it never got. Safe to interrupt, and to run twice."
)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--to", required=True, metavar="SUBSCRIBER", help="The subscriber that gets the events.")
    add(
        "--again",
        action="store_true",
        help="Also repeat the events that the subscriber has finished. Each use of this flag repeats "
        "them again.",
    )
    add(
        "--no-pace",
        action="store_false",
        dest="pace",
        help="Make all the deliveries due at once, so that they run ahead of newer events.",
    )
    add_bulk_flags(parser, "events")


def run(terminal: Terminal, options: Options) -> None:
    db, again = read_database(options), options["again"]
    name = subscriber_in_code(db, options["to"]).name
    target = _read_target(options["target"])
    # Here --target is not a filter, since the events are those that the target may never have got.
    events = chosen_events(db, {**options, "target": None, "to_target": options["target"]})
    preview = Report()
    with terminal.progress(events.count(), "events checked") as advance:
        for report in replay_in_batches(events, name, again, target=target, dry_run=True):
            preview += report
            advance(report.total)
    warning = "It will also get those that it has handled before." if again else ""
    to = f" to {name}" if target is OMITTED else f" to {name} for the target {as_label(target_text(target))}"
    action = Action("replay", "Replayed", EVENT_NOUNS, to, warning)
    steps = replay_in_batches(events, name, again, target=target, pace=options["pace"])
    perform(terminal, options, action, preview, (report.changed for report in steps))


def _read_target(given: object) -> object:
    if not isinstance(given, list | tuple):
        return OMITTED if given is None else given
    if len(given) != 1:
        raise CommandError("--target: A replay is for one target at a time.")
    return given[0]
