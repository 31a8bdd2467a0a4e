from argparse import ArgumentParser
from dataclasses import asdict
from textwrap import indent
from typing import Any

from django_domain_events.management.filters import Filters, add_filters
from django_domain_events.management.flags import (
    Options,
    add_common_flags,
    add_limit_flag,
    read_database,
    read_limit,
)
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.failures import FailureGroup, failure_groups
from django_domain_events.queue.states import states
from django_domain_events.text import as_label

HELP = "Group failed and retrying deliveries by cause, the largest first."


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--tracebacks", action="store_true", help="Show a sample traceback of each cause.")
    add_limit_flag(parser, 20)
    add_common_flags(parser)
    add_filters(parser)


def run(terminal: Terminal, options: Options) -> None:
    limit = read_limit(options)
    db = read_database(options)
    filters = Filters(db, options)
    groups = failure_groups(filters.deliveries(), limit + 1)
    if options["json"]:
        terminal.json([_as_json(group) for group in groups[:limit]])
    elif groups:
        for group in groups[:limit]:
            _write_group(terminal, group, with_traceback=options["tracebacks"])
        terminal.write(
            f"To act on a cause: manage.py domain_events retry --cause {groups[0].id} (or discard)"
        )
    else:
        matching = "that match " if filters else ""
        terminal.write(f"No deliveries {matching}are failed or retrying after an error.")
    discarded = filters.deliveries().filter(states(db.now())["on_failure"].indexed)
    if not options["json"] and (count := discarded.count()):
        terminal.write(f"Discarded by on_failure: {count:,}. See: manage.py domain_events list --on-failure")
    if len(groups) > limit:
        terminal.warn(f"These are the largest {limit:,} causes. Raise --limit for more.")


def _as_json(group: FailureGroup) -> dict[str, Any]:
    # Scripts rely on the released JSON key, error_place, so keep it.
    renamed = {"error_location": "error_place"}
    return {"id": group.id, **{renamed.get(name, name): value for name, value in asdict(group).items()}}


def _write_group(terminal: Terminal, group: FailureGroup, *, with_traceback: bool) -> None:
    terminal.write(
        f"{group.count:,} x {group.error_class} in {group.subscriber}", terminal.style.MIGRATE_HEADING
    )
    terminal.fields(
        {
            "  Cause": group.id,
            "  Deliveries": f"{group.failed:,} failed, {group.retrying:,} retrying",
            "  Newest task": group.sample_task,
            "  Newest tenant": group.sample_tenant and as_label(group.sample_tenant),
            "  Raised at": group.error_location,
            "  First seen": group.first_seen,
            "  Last seen": group.last_seen,
            "  Sample": f"delivery {group.sample_id}: {group.sample_error}",
        }
    )
    if with_traceback:
        terminal.write(indent(group.sample_traceback.rstrip(), "    "))
    terminal.write()
