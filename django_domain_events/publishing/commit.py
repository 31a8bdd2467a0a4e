"""What runs after the publisher's commit. The rows are written before it, so losing it loses no event."""

import logging
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple
from uuid import UUID

from django_domain_events import clocks, scope
from django_domain_events.backends import database
from django_domain_events.backends.base import Backend, chunks
from django_domain_events.backends.rows import CURSOR_MARGIN_SECONDS, NewEvent
from django_domain_events.conf import get_settings
from django_domain_events.declarations.names import is_reserved
from django_domain_events.handling.unrouted import report_unrouted
from django_domain_events.models import Event
from django_domain_events.publishing import migrating
from django_domain_events.queue.unrouted import Unrouted
from django_domain_events.runners import inline
from django_domain_events.signals import event_published

logger = logging.getLogger("django_domain_events")

# Writing more events than this may itself take longer than a cursor's margin.
_MANY_EVENTS = 1000
_STEP_FAILED = "A step after the commit failed. The events are stored all the same."


class Committed(NamedTuple):
    db: Backend
    events: list[Event]
    has_deliveries: bool
    unrouted: list[Unrouted]
    # The first event that was written. The managers are told which subscribers it is for.
    first: NewEvent | None = None


#: The test helpers' callbacks. They get events as soon as they are written, because a TestCase never commits.
observers: list[Callable[[list[Event]], None]] = []


def on_commit(committed: Committed) -> None:
    if committed.first and is_reserved(committed.first.name):
        # Such a row is a task, not an event, so `event_published` and the test helpers do not get it.
        committed = committed._replace(events=[])

    written_at = clocks.monotonic()

    def run_steps() -> None:
        # A wake-up that names no subscriber has the managers look behind their cursors.
        told = committed._replace(first=None) if _is_late(committed, written_at) else committed
        for step in (_wake_managers, _send_signal, _report_unrouted, _run_eagerly):
            try:
                step(told)
            except Exception:
                logger.exception(_STEP_FAILED)

    for observer in tuple(observers):
        observer(committed.events)
    when_committed(committed.db, run_steps)


def wake_on_commit(db: Backend) -> None:
    """Wake the managers after the commit. For writes other than a publish that make deliveries due."""
    on_commit(Committed(db, [], True, []))


def on_group_closed(db: Backend, event: Event) -> None:
    """Arrange the steps after the commit for a `then` event that has just been written."""
    on_commit(Committed(db, [event], True, []))


def finish_groups(db: Backend, uuids: Collection[UUID] | None = None) -> bool:
    """Publish the `then` event of each of these groups that is done, or by default of any group.

    Returns whether there was one. It raises no error, since the managers repeat the check.
    """
    if uuids is not None and not uuids:
        return False
    # Imported here, so that a project with no groups never loads it.
    from django_domain_events.queue.groups.checker import GroupChecker

    checker = GroupChecker(db, on_group_closed)
    checker.sweep() if uuids is None else checker.ask(uuids)
    try:
        checker.finish()
    except Exception:
        logger.exception("A group could not be checked. A manager will check it again.")
    return checker.has_published


def when_committed(db: Backend, callback: Callable[[], object]) -> None:
    connection = db.connection
    # With autocommit off, Django has no hook outside atomic(). Polling finds the deliveries.
    if connection.in_atomic_block or connection.get_autocommit():
        connection.on_commit(callback)


def _is_late(committed: Committed, written_at: float) -> bool:
    """Whether its deliveries' due times may lie further back than the margin that cursors leave."""
    return clocks.monotonic() - written_at > CURSOR_MARGIN_SECONDS / 2 or len(committed.events) > _MANY_EVENTS


def _wake_managers(committed: Committed) -> None:
    if committed.has_deliveries:
        first = committed.first
        at_once = first.deliveries if first and not (first.wait or first.not_before) else []
        committed.db.wake_managers([delivery.subscriber for delivery in at_once if not delivery.wait])


def _send_signal(committed: Committed) -> None:
    if event_published.has_listeners(Event):
        # A manual savepoint_rollback() removes the rows, but not this callback.
        for event in still_stored(committed.events):
            event_published.send_robust(Event, event=event)


def _report_unrouted(committed: Committed) -> None:
    if committed.unrouted:
        first_format = migrating.tables_are_outdated(committed.db)
        report_unrouted(committed.db, committed.unrouted, first_format=first_format)


def _run_eagerly(committed: Committed) -> None:
    # Inside a handler, do not start a nested run. The eager loop or the manager that is running the handler
    # will deliver what it publishes.
    if get_settings().eager and committed.has_deliveries and not scope.handling.get():
        # Handlers use today's models, whose tables a later migration may still have to change.
        migrating.when_not_migrating(_run_all_due, committed.db)


def _run_all_due(db: Backend) -> None:
    try:
        for _ in inline.run_due(db, finish_groups=finish_groups):
            pass
    except Exception:
        logger.exception(_STEP_FAILED)


def still_stored(events: Sequence[Event]) -> list[Event]:
    """Those of these written events that no rollback has removed."""
    stored: set[UUID] = set()
    for alias in {event._state.db for event in events}:
        db = database(alias)
        for uuids in chunks([event.uuid for event in events if event._state.db == alias]):
            with db.read_committed():
                stored.update(db.events.filter(uuid__in=uuids).values_list("uuid", flat=True))
    return [event for event in events if event.uuid in stored]
