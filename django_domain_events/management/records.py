"""Events and deliveries as the subcommands show them, with what REDACT matches hidden."""

from typing import Any

from django_domain_events.models import Delivery, Event
from django_domain_events.queue.partitions.ids import partition_text
from django_domain_events.redaction import redact
from django_domain_events.text import as_label


def event_record(event: Event) -> dict[str, Any]:
    return {
        "id": event.uuid,
        "name": event.name,
        "version": event.version,
        "subject": event.subject,
        "tenant": event.tenant,
        "published_at": event.published_at,
        "erased_at": event.erased_at,
        "correlation_id": event.correlation_id,
        "causation_id": event.causation_id,
        "published_by": event.published_by,
        "data": redact(event.data),
        "metadata": redact(event.metadata),
    }


def delivery_record(delivery: Delivery) -> dict[str, Any]:
    event = delivery.event
    return {
        "id": delivery.id,
        "subscriber": delivery.subscriber,
        "target": delivery.target,
        "status": delivery.status,
        "attempts": delivery.attempts,
        # While a delivery runs, its due_at is the end of its lease, which is no due time to show.
        "due_at": None if delivery.status == Delivery.Status.RUNNING else delivery._due_time,
        "finished_at": delivery.finished_at,
        "last_error": delivery.redacted_error,
        "on_failure": None if delivery._on_failure is None else delivery._on_failure.name.lower(),
        "steps": delivery.steps,
        "progress": delivery.progress,
        "event_id": event.uuid,
        "event_name": event.name,
        "subject": event.subject,
        "tenant": event.tenant,
        "partition": partition_text(delivery.partition_key, delivery.partition_label, event.tenant),
        "published_at": event.published_at,
    }


def attempt_records(delivery: Delivery) -> list[dict[str, Any]]:
    redactor = delivery.event._redactor
    return [
        {
            "number": attempt.number,
            "failed_at": attempt.failed_at,
            "seconds": attempt.seconds,
            "error": redactor.redact(attempt.error),
            "traceback": redactor.redact(attempt.traceback),
        }
        for attempt in delivery.failed_attempts.using(delivery._state.db)
    ]


def labelled(record: dict[str, Any]) -> dict[str, Any]:
    """The record for a terminal, where users' text must not reorder the columns beside it."""
    fields = ("tenant", "partition", "target")
    return record | {field: as_label(record[field]) for field in fields if record.get(field)}
