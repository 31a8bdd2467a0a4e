"""Asks when each subscriber next has work, in one statement."""

from collections.abc import Collection
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.subscribers.subscriber import Subscriber


class DueWork(NamedTuple):
    """Seconds until the next delivery under each stored name that has one. All are empty while paused."""

    paused: bool
    regular: dict[str, float]
    suspects: dict[str, float]
    #: The part of `regular` that waits in partitions.
    in_partitions: dict[str, float]


def poll(db: Backend, subscribers: Collection[Subscriber]) -> dict[Subscriber, DueWork]:
    rows = {row.name: row for row in db.poll([name for each in subscribers for name in each.names])}
    found = {}
    for subscriber in subscribers:
        own = [rows[name] for name in subscriber.names]
        work = found[subscriber] = DueWork(any(row.paused for row in own), {}, {}, {})
        for row in () if work.paused else own:
            if row.due_in is not None:
                work.regular[row.name] = row.due_in
            if (due_in := 0 if row.has_turns else row.wakeup_in) is not None:
                work.in_partitions[row.name] = due_in
                work.regular[row.name] = min(due_in, work.regular.get(row.name, due_in))
            if row.suspect_due_in is not None:
                work.suspects[row.name] = row.suspect_due_in
    return found
