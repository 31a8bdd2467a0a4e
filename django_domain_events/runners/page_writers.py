"""Writes the pages of async subscribers' expansions, on a few connections for each subscriber.

An async call has a connection of its own. So a backlog of expansions would open a hundred at once, and
opening one takes longer than writing a small page.
"""

from collections.abc import Callable
from queue import LifoQueue

from django_domain_events.backends.base import Backend
from django_domain_events.backends.connection_care.patience import Patience
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue.claims import Claim
from django_domain_events.runners.side_thread import SideThread

_WRITERS = 4


class PageWriters:
    def __init__(self) -> None:
        self._idle: dict[Subscriber, LifoQueue[SideThread]] = {}

    def write(self, claim: Claim, add_page: Callable[[], bool]) -> bool:
        """Returns what `add_page` does. Any thread may call this, and waits for an idle writer."""
        idle = self._idle.get(claim.subscriber) or self._idle.setdefault(claim.subscriber, _writers(claim.db))
        writer = idle.get()
        try:
            return writer.call(add_page)
        finally:
            idle.put(writer)


def _writers(db: Backend) -> LifoQueue[SideThread]:
    """Each starts with its first page. The last one used goes first, so little work needs only one."""
    writers: LifoQueue[SideThread] = LifoQueue()
    for _ in range(_WRITERS):
        writers.put(SideThread("page writer", db, Patience(), gives_up=False))
    return writers
