"""Checks that a manager with this code could read every unfinished delivery. It calls no handler."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import Any, NamedTuple
from uuid import UUID

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.registry import Registry
from django_domain_events.declarations.routes import Route
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models.delivery import DONE, Status
from django_domain_events.models.group import OpenGroup
from django_domain_events.redaction import Redactor
from django_domain_events.text import did_you_mean, one_line

# Small enough for the largest events to fit in memory.
BATCH_SIZE = 200
# An error may quote a value, so there could be as many causes as events.
MOST_CAUSES = 100
_EXAMPLES = 3


class Cause(NamedTuple):
    subscriber: str
    event_name: str
    problem: str


@dataclass
class Findings:
    """Deliveries that this code cannot take, by cause."""

    total: int = 0
    counts: Counter[Cause] = field(default_factory=Counter)
    examples: dict[Cause, list[UUID]] = field(default_factory=dict)

    def add(self, cause: Cause, event_uuid: UUID) -> None:
        self.total += 1
        if cause in self.counts or len(self.counts) < MOST_CAUSES:
            self.counts[cause] += 1
            if self.counts[cause] <= _EXAMPLES:
                self.examples.setdefault(cause, []).append(event_uuid)


@dataclass
class CheckResult:
    checked: int = 0
    waiting: Findings = field(default_factory=Findings)
    #: Failed deliveries run only if someone retries them, so a deploy makes nothing worse for them.
    failed: Findings = field(default_factory=Findings)
    #: Deliveries by (event name, stored version) that decode, but with no upgrade() to convert them.
    not_upgraded: Counter[tuple[str, int]] = field(default_factory=Counter)


class _StoredEvent(NamedTuple):
    uuid: UUID
    name: str
    version: int
    data: Any


def check_unfinished(db: Backend, registry: Registry) -> CheckResult:
    """Try to read each unfinished delivery.

    It takes no lock, and keeps no cursor or transaction open between batches.
    """
    result = CheckResult()
    hint = cache(lambda name: did_you_mean(name, (one.name for one in registry.subscribers)))
    for subscriber_name, status, event in chain(_not_done(db), _of_open_groups(db)):
        result.checked += 1
        subscriber = registry.subscriber(subscriber_name)
        if subscriber is None:
            problem = f"This code has no such subscriber.{hint(subscriber_name)}"
        elif (route := registry.route(subscriber, event.name)) is None:
            problem = "In this code, the subscriber does not take this event."
        elif not (problem := _reading_problem(route, event)):
            if event.version < route.version and route.event_type and not route.event_type.upgrade:
                result.not_upgraded[event.name, event.version] += 1
            continue
        findings = result.failed if status == Status.FAILED else result.waiting
        findings.add(Cause(subscriber_name, event.name, problem), event.uuid)
    return result


def _not_done(db: Backend) -> Iterator[tuple[str, str, _StoredEvent]]:
    newest = db.deliveries.order_by("-id").values_list("id", flat=True).first() or 0
    # Busy publishers could keep this loop going for ever, so stop at the row that is newest now.
    not_done = db.deliveries.filter(id__lte=newest, discard_requested=False).exclude(status__in=DONE)
    rows = not_done.order_by("id").values_list("id", "subscriber", "status", "event_id")
    last = 0
    while batch := list(rows.filter(id__gt=last)[:BATCH_SIZE]):
        stored = db.events.filter(id__in={event_id for *_, event_id in batch})
        events = {
            row[0]: _StoredEvent._make(row[1:]) for row in stored.values_list("id", *_StoredEvent._fields)
        }
        for _, subscriber, status, event_id in batch:
            # The event is missing if it was finished and purged between the two queries.
            if event_id in events:
                yield subscriber, status, events[event_id]
        last = batch[-1][0]


def _of_open_groups(db: Backend) -> Iterator[tuple[str, str, _StoredEvent]]:
    """The deliveries that their `then` events will have."""
    # The check runs before the deploy, so perhaps before the migration that adds the table.
    if OpenGroup._meta.db_table not in db.connection.introspection.table_names():
        return
    newest_first = OpenGroup.objects.using(db.alias).order_by("-id")
    rest = rows = newest_first.values_list("id", "subscribers", *_StoredEvent._fields)
    while batch := list(rest[:BATCH_SIZE]):
        for _, subscribers, *event in batch:
            yield from ((name, Status.PENDING, _StoredEvent._make(event)) for name in subscribers)
        rest = rows.filter(id__lt=batch[-1][0])


def _reading_problem(route: Route, event: _StoredEvent) -> str:
    if event.version > route.version:
        return f"Stored as version {event.version}, and this code knows {route.version}."
    try:
        route.read(event.data, event.version)
    except Exception as error:
        text = str(error) if isinstance(error, InvalidEvent) else f"{type(error).__name__}: {error}"
        return one_line(Redactor(event.data).redact(text), 600)
    return ""
