"""Waits until a paused subscriber has no call running, in any manager or remote worker."""

import time
from collections.abc import Callable, Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.models.delivery import Delivery, Status
from django_domain_events.operations.selection import batches
from django_domain_events.queue import transitions
from django_domain_events.queue.states import states

_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.05, 1


def wait_for_running_calls(db: Backend, names: Sequence[str], on_wait: Callable[[str], object]) -> None:
    own = db.deliveries.filter(subscriber__in=names)
    # A claim that began before the pause may not have committed yet. It has locked the rows that it takes.
    for _, ids in batches(Delivery, own.filter(states(db.now())["due"].within_index)):
        _wait_for_locks(db, ids)
    running, seconds = own._with_status(Status.RUNNING), _FIRST_POLL_SECONDS
    while count := sum(_release_unattended(db, ids) for _, ids in batches(Delivery, running)):
        if seconds == _FIRST_POLL_SECONDS:
            on_wait(f"{count:,} running {'delivery' if count == 1 else 'deliveries'} of {names[0]}")
        time.sleep(seconds)
        seconds = min(seconds * 2, _LONGEST_POLL_SECONDS)


@reruns_after_deadlock
def _wait_for_locks(db: Backend, ids: Sequence[int]) -> None:
    with db.writing():
        transitions.lock(db.deliveries.filter(id__in=ids), wait=True)


@reruns_after_deadlock
def _release_unattended(db: Backend, ids: Sequence[int]) -> int:
    """Take back what waits in a remote runner's queue, or has lost its worker. Returns how many still run.

    No claim comes for a paused subscriber, so nothing else would.
    """
    running = db.deliveries.filter(id__in=ids, status=Status.RUNNING)
    with db.writing():
        transitions.release(db, transitions.lock(running.filter(sends__gt=0)))
        transitions.rescue_expired(db, ids, db.now())
        return running.count()
