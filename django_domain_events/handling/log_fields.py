"""The fields that tie a log record to its delivery, whichever logger the record goes to."""

import logging
from collections.abc import Sequence
from functools import cache, wraps
from typing import Any

from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.handling.attempt import current_attempt
from django_domain_events.text import one_line


def of_delivery(subscriber: str, delivery: ClaimedDelivery) -> dict[str, Any]:
    declared = get_registry().event_type(delivery.name)
    fields = {
        "event_name": declared.name if declared else delivery.name,
        "event_uuid": str(delivery.uuid),
        "subscriber": subscriber,
        "delivery_id": delivery.id,
        "attempt": delivery.attempts + 1,
        "correlation_id": str(delivery.correlation_id),
    }
    if delivery.tenant is not None:
        # A tenant is users' text, and a formatter prints a field as it is.
        fields["tenant"] = one_line(delivery.tenant)
    if delivery.target:
        fields["target"] = one_line(delivery.target)
    return fields


def of_batch(subscriber: str, deliveries: Sequence[ClaimedDelivery]) -> dict[str, Any]:
    """A field in which the deliveries differ is None."""
    first, *others = [of_delivery(subscriber, delivery) for delivery in deliveries]
    shared = {name: value if all(o[name] == value for o in others) else None for name, value in first.items()}
    return {**shared, "delivery_ids": [delivery.id for delivery in deliveries]}


@cache
def add_to_records_of_handlers() -> None:
    """Wrap `Logger.makeRecord`, once, in a process that is about to run a handler.

    Logging's own hooks do not serve. A filter sees one logger or one handler, and error trackers use
    neither. A record factory runs before `extra=`, which then raises KeyError for a key such as "attempt".
    """
    make_record = logging.Logger.makeRecord

    @wraps(make_record)
    def make_record_with_fields(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make_record(*arguments, **options)
        if (attempt := current_attempt()) and (deliveries := attempt.deliveries):
            name = attempt.subscriber.name
            fields = (
                of_batch(name, deliveries) if attempt.subscriber.batch else of_delivery(name, deliveries[0])
            )
            # structlog passes the caller's keys as the message.
            own = record.msg if isinstance(record.msg, dict) else ()
            for field, value in fields.items():
                if field not in own:
                    record.__dict__.setdefault(field, value)
        return record

    logging.Logger.makeRecord = make_record_with_fields  # type: ignore[method-assign]
