"""Writes the pages of async subscribers' expansions, on one connection for each subscriber.

An async call has a connection of its own. So a backlog of expansions would open a hundred at once, and
opening one takes longer than writing a small page.
"""

import threading
from collections.abc import Callable

from django_domain_events.backends.connection_care.patience import Patience
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue.claims import Claim
from django_domain_events.runners.side_thread import SideThread


class PageWriters:
    def __init__(self) -> None:
        self._writers: dict[Subscriber, tuple[threading.Lock, SideThread]] = {}

    def write(self, claim: Claim, add_page: Callable[[], bool]) -> bool:
        """Returns what `add_page` does. Any thread may call this, and waits for its turn."""
        unstarted = SideThread("page writer", claim.db, Patience(), gives_up=False)
        turn, thread = self._writers.setdefault(claim.subscriber, (threading.Lock(), unstarted))
        with turn:
            return thread.call(add_page)
