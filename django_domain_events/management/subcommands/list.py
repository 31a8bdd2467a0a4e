from argparse import ArgumentParser
from typing import Any

from django_domain_events.backends.base import Backend
from django_domain_events.management.filters import Filters, add_filters
from django_domain_events.management.flags import (
    Options,
    add_common_flags,
    add_limit_flag,
    read_database,
    read_limit,
)
from django_domain_events.management.records import delivery_record, event_record, labelled
from django_domain_events.management.terminal import Terminal
from django_domain_events.models.delivery import Status
from django_domain_events.operations.reach import reachable_deliveries
from django_domain_events.operations.status import listed
from django_domain_events.queue.states import interrupted
from django_domain_events.text import one_line

HELP = "List deliveries, or events, the newest first."

_KINDS = {"delivery": "deliveries", "event": "events"}
# Each table's headers, with the field that they show.
_COLUMNS = {
    "events": {
        "ID": "id",
        "NAME": "name",
        "TENANT": "tenant",
        "SUBJECT": "subject",
        "PUBLISHED": "published_at",
    },
    "deliveries": {
        "ID": "id",
        "SUBSCRIBER": "subscriber",
        "TARGET": "target",
        "STATUS": "status",
        "ON FAILURE": "on_failure",
        "ATTEMPTS": "attempts",
        "EVENT": "event_name",
        "TENANT": "tenant",
        "PARTITION": "partition",
        "SUBJECT": "subject",
        "PUBLISHED": "published_at",
        "ERROR": "last_error",
    },
}
_LONGEST_CELL = 80


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        nargs="?",
        default="deliveries",
        choices=_KINDS.values(),
        type=lambda text: _KINDS.get(text.lower(), text.lower()),
        help="What to list. Default: deliveries.",
    )
    add_limit_flag(parser, 50)
    add_common_flags(parser)
    add_filters(parser)


def run(terminal: Terminal, options: Options) -> None:
    kind, limit = options["kind"], read_limit(options)
    db = read_database(options)
    filters = Filters(db, options)
    if kind == "events":
        records = list(map(event_record, filters.events().order_by("-id")[: limit + 1]))
    else:
        deliveries = filters.deliveries().select_related("event").order_by("-id")
        records = list(map(delivery_record, deliveries[: limit + 1]))
    if options["json"]:
        terminal.json(records[:limit])
    elif records:
        shown = list(map(labelled, records[:limit]))
        columns = {
            header: field for header, field in _COLUMNS[kind].items() if _is_worth_a_column(field, shown)
        }
        rows = [[_short(record[field]) for field in columns.values()] for record in shown]
        terminal.table(list(columns), rows, right=["ATTEMPTS"])
    else:
        terminal.write(f"No {kind} match." if filters else f"There are no {kind}.")
    if kind == "deliveries":
        _explain_interrupted(terminal, db, records[:limit])
    if len(records) > limit:
        terminal.warn(f"These are the newest {limit:,}. Raise --limit for more.")


def _is_worth_a_column(field: str, records: list[dict[str, Any]]) -> bool:
    if field == "partition":
        return any(
            record["partition"] not in (None, record["tenant"], record["target"]) for record in records
        )
    return field not in ("tenant", "target", "on_failure") or any(record[field] for record in records)


def _explain_interrupted(terminal: Terminal, db: Backend, records: list[dict[str, Any]]) -> None:
    running = [record["id"] for record in records if record["status"] == Status.RUNNING]
    if not running:
        return
    rows = reachable_deliveries(db).filter(interrupted(db.now()), id__range=(min(running), max(running)))
    if ids := sorted(set(running).intersection(rows.values_list("id", flat=True))):
        terminal.warn(
            "These are stored as running, but their lease has expired, so `status` counts them as due: "
            + listed([str(id) for id in ids])
        )


def _short(value: object) -> object:
    return one_line(value, _LONGEST_CELL) if isinstance(value, str) else value
