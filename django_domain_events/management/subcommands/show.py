import json
from argparse import ArgumentParser
from textwrap import indent
from typing import Any

from django.core.management import CommandError

from django_domain_events.backends.base import Backend
from django_domain_events.durations import describe
from django_domain_events.management.bulk import read_delivery_id
from django_domain_events.management.flags import Options, add_common_flags, read_database
from django_domain_events.management.records import attempt_records, delivery_record, event_record, labelled
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.event_outcomes import read_outcomes
from django_domain_events.operations.ids import read_uuid
from django_domain_events.operations.reach import reachable_deliveries, reachable_events

HELP = "Show one delivery with its attempts, or one event with its deliveries."

_MOST_CAUSED = 100


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", help="A delivery's number, or an event's UUID.")
    add_common_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    db, text = read_database(options), options["id"].strip()
    if read_uuid(text):
        record, write = _event(db, text), _write_event
    elif text.removeprefix("#").isdecimal():
        record, write = _delivery(db, read_delivery_id(text)), _write_delivery
    else:
        raise CommandError(
            f"{text[:100]!r} is neither a delivery's number nor an event's UUID. `list` shows both."
        )
    if options["json"]:
        terminal.json(record)
    else:
        write(terminal, record)


def _event(db: Backend, text: str) -> dict[str, Any]:
    event = reachable_events(db).filter(uuid=text).first()
    if event is None:
        raise CommandError(f"There is no event with the id {text}. It may have been purged.")
    caused = reachable_events(db).filter(causation_id=event.uuid).order_by("id")[:_MOST_CAUSED]
    outcomes = read_outcomes(db, [event])[event.id]
    return {
        **event_record(event),
        "deliveries": list(map(delivery_record, sorted(outcomes.deliveries, key=lambda row: row.id))),
        **({"target_counts": [one._asdict() for one in outcomes.counts]} if outcomes.counts else {}),
        "caused": [
            {"id": uuid, "name": name, "published_by": subscriber, "tenant": tenant}
            for uuid, name, subscriber, tenant in caused.values_list("uuid", "name", "published_by", "tenant")
        ],
    }


def _delivery(db: Backend, id: int) -> dict[str, Any]:
    delivery = reachable_deliveries(db).filter(id=id).select_related("event").first()
    if delivery is None:
        raise CommandError(f"There is no delivery with the id {id}. It may have been purged.")
    return {
        **delivery_record(delivery),
        "percent_done": delivery._percent_done,
        "checkpoint": delivery.event._redactor.redact(delivery._checkpoint_text) or None,
        "event": event_record(delivery.event),
        "failed_attempts": attempt_records(delivery),
    }


def _write_event(terminal: Terminal, record: dict[str, Any]) -> None:
    _write_content(terminal, record)
    if deliveries := record["deliveries"]:
        terminal.heading("Deliveries")
        target = {"TARGET": "target"} if any(delivery["target"] for delivery in deliveries) else {}
        columns = {"ID": "id", "SUBSCRIBER": "subscriber", **target, "STATUS": "status"}
        columns |= {"ATTEMPTS": "attempts", "DUE": "due_at", "ERROR": "last_error"}
        rows = [[delivery[field] for field in columns.values()] for delivery in map(labelled, deliveries)]
        terminal.table(list(columns), rows, right=["ATTEMPTS"])
    if counts := record.get("target_counts"):
        terminal.heading("Targets, which `list --event ID` shows one by one")
        terminal.table(
            ["SUBSCRIBER", "STATUS", "TARGETS"], [list(one.values()) for one in counts], right=["TARGETS"]
        )
    if caused := record["caused"]:
        terminal.heading(
            "Events that it caused" + (f" (the first {_MOST_CAUSED})" * (len(caused) == _MOST_CAUSED))
        )
        columns = {"ID": "id", "NAME": "name", "PUBLISHED BY": "published_by"}
        if any(event["tenant"] != record["tenant"] for event in caused):
            columns["TENANT"] = "tenant"
        terminal.table(
            list(columns), [[labelled(event)[field] for field in columns.values()] for event in caused]
        )


def _write_delivery(terminal: Terminal, record: dict[str, Any]) -> None:
    is_held_back = record["status"] in ("pending", "retrying") and record["due_at"] is None
    terminal.fields(
        {
            "Delivery": record["id"],
            "Subscriber": record["subscriber"],
            "Target": labelled(record)["target"] or None,
            "Partition": labelled(record)["partition"],
            "Status": record["status"],
            "On failure": record["on_failure"],
            "Attempts": record["attempts"],
            "Steps done": record["steps"] or None,
            "Progress": None if record["percent_done"] is None else f"{record['percent_done']}%",
            "Checkpoint": record["checkpoint"],
            "Next try": "after an earlier delivery of its key or sequence"
            if is_held_back
            else record["due_at"],
            "Finished": record["finished_at"],
            "Last error": record["last_error"],
        }
    )
    terminal.write()
    _write_content(terminal, record["event"])
    attempts = record["failed_attempts"]
    for attempt, following in zip(attempts, [*attempts[1:], None], strict=False):
        terminal.heading(f"Attempt {attempt['number']}" if attempt["number"] else "Before the first attempt")
        terminal.fields(
            {
                "Failed": attempt["failed_at"],
                "Ran for": describe(attempt["seconds"]),
                "Error": attempt["error"],
            }
        )
        if attempt["traceback"] and not (following and following["traceback"] == attempt["traceback"]):
            terminal.write(indent(attempt["traceback"].rstrip(), "    "))


def _write_content(terminal: Terminal, event: dict[str, Any]) -> None:
    terminal.fields(
        {
            "Event": event["id"],
            "Name": event["name"],
            "Version": event["version"],
            "Subject": event["subject"],
            "Tenant": labelled(event)["tenant"],
            "Published": event["published_at"],
            "Erased": event["erased_at"],
            "Correlation": event["correlation_id"],
            "Caused by": event["causation_id"],
            "Published by": event["published_by"],
        }
    )
    if not event["erased_at"]:
        for part in ("data", "metadata") if event["metadata"] else ("data",):
            terminal.heading(part.capitalize())
            terminal.write(json.dumps(event[part], indent=2, ensure_ascii=False))
