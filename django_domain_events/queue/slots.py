"""The calls that are under way, as a subscriber's or a partition's state lists them."""

from collections.abc import Sequence
from typing import NamedTuple

from django_domain_events.backends.base import chunks
from django_domain_events.backends.rows import ClaimRequest
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.models.delivery import Status
from django_domain_events.queue import transitions
from django_domain_events.queue.locks import SubscriberLock
from django_domain_events.timezones import as_utc

_IDS_PER_QUERY = 10_000


class OccupiedSlot(NamedTuple):
    #: The running deliveries of one call, or of several calls that one thread runs in turn.
    ids: list[int]
    #: The call waits in a remote runner's queue.
    enqueued: bool
    #: It has waited there for so long that its message should be sent again.
    overdue: bool


def occupied_slots(
    lock: SubscriberLock, states: Sequence[LimitState], request: ClaimRequest, *, remote: bool
) -> list[list[OccupiedSlot]]:
    """The slots of each state.

    A slot is free once none of its deliveries runs. Nobody has to give it back, so no crash leaks one.
    """
    listed = [id for state in states for slot in state.slots for id in slot]
    running, enqueued, expired = set[int](), set[int](), set[int]()
    for ids in chunks(listed, _IDS_PER_QUERY):
        rows = lock.db.deliveries.filter(id__in=ids, status=Status.RUNNING)
        found = list(rows.values_list("id", "sends", "due_at"))
        enqueued.update(id for id, sends, _ in found if sends and (remote or request.in_remote_worker))
        expired.update(id for id, _, due_at in found if as_utc(due_at) <= lock.now)
        if request.rescue_expired and (lost := sorted(expired.intersection(ids) - enqueued)):
            transitions.rescue_expired(lock.db, lost, lock.now, remote=remote)
            running.update(rows.values_list("id", flat=True))
        else:
            running.update(id for id, _, _ in found)
    return [
        [
            OccupiedSlot(ids, ids[0] in enqueued, ids[0] in enqueued and ids[0] in expired)
            for slot in state.slots
            if (ids := [id for id in slot if id in running])
        ]
        for state in states
    ]
