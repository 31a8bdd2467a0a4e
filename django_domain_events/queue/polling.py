"""Asks when each subscriber next has work, in one statement."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import NextDue
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue.policy import policy_for


class DueWork(NamedTuple):
    """Seconds until the next delivery under each stored name that has one. All are empty while paused."""

    paused: bool
    regular: dict[str, float]
    suspects: dict[str, float]
    #: The part of `regular` that waits in partitions.
    in_partitions: dict[str, float]


_NO_WORK = DueWork(False, {}, {}, {})


def poll(
    db: Backend,
    subscribers: Collection[Subscriber],
    on_tick: Callable[[float | None], None] | None = None,
    read: Callable[[Sequence[str]], list[NextDue]] | None = None,
) -> dict[Subscriber, DueWork]:
    """`on_tick` is told the seconds until the first stored schedule is due, or None if none will be.

    `read` takes the place of `db.poll`.
    """
    # The next tick is a column of the first name's row, so ask for at least one name.
    names = [name for each in subscribers for name in each.names] or [""]
    polled = (read or db.poll)(names)
    if on_tick:
        on_tick(polled[0].tick_in)
    rows = {row.name: row for row in polled}
    # Of hundreds of subscribers, most have nothing at any one poll.
    notable = {row.name for row in polled if row.paused or _has_work(row)}
    return {
        each: _NO_WORK if notable.isdisjoint(each.names) else _due_work(each, [rows[n] for n in each.names])
        for each in subscribers
    }


def _has_work(row: NextDue) -> bool:
    return row.has_turns or (row.due_in, row.suspect_due_in, row.wakeup_in) != (None, None, None)


def _due_work(subscriber: Subscriber, rows: list[NextDue]) -> DueWork:
    work = DueWork(any(row.paused for row in rows), {}, {}, {})
    least = _seconds_held(subscriber, rows)
    for row in () if work.paused else rows:
        if row.due_in is not None:
            work.regular[row.name] = max(row.due_in, least)
        if (due_in := 0 if row.has_turns else row.wakeup_in) is not None:
            due_in = max(due_in, least)
            work.in_partitions[row.name] = due_in
            work.regular[row.name] = min(due_in, work.regular.get(row.name, due_in))
        if row.suspect_due_in is not None:
            work.suspects[row.name] = max(row.suspect_due_in, least)
    return work


def _seconds_held(subscriber: Subscriber, rows: list[NextDue]) -> float:
    """Nothing is due before a `BackOff` or a cooldown ends. A breaker that is not declared is ignored."""
    ends = [row.hold_ends_in for row in rows]
    ends += [row.probe_in for row in rows if row.probe_in and policy_for(subscriber).breakers.own]
    return max((end for end in ends if end and end > 0), default=-math.inf)
