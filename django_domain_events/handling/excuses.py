"""Tells trouble with the events' database from a handler's own failure, so that it costs no attempt."""

import threading
from typing import NamedTuple
from uuid import UUID

from django.db import OperationalError

from django_domain_events import clocks
from django_domain_events.backends import errors
from django_domain_events.backends.connection_care import health
from django_domain_events.backends.connection_care.statements import failed_statements
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.failures import message_of

# A handler that breaks its own connection on every run looks like one with bad luck, but must fail in the
# end. So a process excuses a delivery this many times, and waits twice as long after each.
_MOST_EXCUSES, _FIRST_WAIT_SECONDS = 5, 0.25
_MOST_REMEMBERED, _REMEMBER_SECONDS = 20_000, 3600

# By event, delivery and step, the oldest entry first: how often it was excused, and when last.
_excused: dict[tuple[UUID, int, int], tuple[int, float]] = {}
_lock = threading.Lock()


class Trouble(NamedTuple):
    #: What the database did, as the predicate of a sentence.
    what: str
    #: No connection could be made. That may last, and says nothing about the handler.
    is_refusal: bool = False

    def describe(self, alias: str) -> str:
        return f"A handler runs again and has used no attempt, because database {alias!r} {self.what}"


SILENCE = Trouble("did not answer on its connection.")


def trouble_behind(error: BaseException, alias: str) -> Trouble | None:
    """What went wrong with the database of this alias, if that is what the error comes from."""
    for fault, statement in failed_statements(error):
        if getattr(statement.connection, "alias", None) != alias:
            continue
        # SQLite has no server that could come back, so a file that cannot be opened is an ordinary failure.
        has_server = health.has_server(statement.connection)
        is_lost = errors.means_connection_lost(fault)
        if statement.is_connecting and has_server and (is_lost or isinstance(fault, OperationalError)):
            return Trouble(f"gave it no connection: {message_of(fault)}", is_refusal=True)
        if is_lost:
            return Trouble("dropped its connection.")
        if errors.means_read_only(fault):
            return Trouble("refused its write as read-only.")
    return None


def use_excuse(deliveries: list[ClaimedDelivery]) -> float | None:
    """Count one for this call. Returns the seconds until its next run, or None if it has none left."""
    key, now = (deliveries[0].uuid, deliveries[0].id, deliveries[0].steps), clocks.monotonic()
    with _lock:
        while _excused and _excused[oldest := next(iter(_excused))][1] < now - _REMEMBER_SECONDS:
            del _excused[oldest]
        count, _ = _excused.pop(key, (0, now))
        if len(_excused) >= _MOST_REMEMBERED:
            return None
        _excused[key] = (count + 1, now)
    return _FIRST_WAIT_SECONDS * 2.0**count if count < _MOST_EXCUSES else None
