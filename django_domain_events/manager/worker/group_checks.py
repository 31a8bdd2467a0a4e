"""Checks groups on a thread of its own, since reading a large one would hold up the completer."""

import threading
import time
from collections.abc import Callable, Iterable
from uuid import UUID

from django_domain_events.backends.base import Backend
from django_domain_events.models import Event
from django_domain_events.publishing.commit import announce
from django_domain_events.queue.groups.checker import GroupChecker

# A large group's deliveries end all the time. After this pause, one statement answers for all of them.
_PAUSE_SECONDS = 0.1


class GroupChecks:
    """One thread calls `step`, which makes no statement until another has called `ask` or `sweep`."""

    def __init__(self, db: Backend, notify: Callable[[], None]) -> None:
        self.wakeup = threading.Event()
        self._checker, self._notify = GroupChecker(db, self._announce), notify
        self._is_stepping = False

    def ask(self, uuids: Iterable[UUID]) -> None:
        self._checker.ask(uuids)
        self.wakeup.set()

    def sweep(self) -> None:
        self._checker.sweep()
        self.wakeup.set()

    def has_work(self) -> bool:
        return self._checker.has_work() or self._is_stepping

    def step(self) -> float:
        if not self._checker.has_work():
            return 3600
        self._is_stepping = True
        try:
            self._checker.step()
        finally:
            self._is_stepping = False
        if not self._checker.has_work():
            time.sleep(_PAUSE_SECONDS)
        return 0

    def _announce(self, db: Backend, event: Event) -> None:
        announce(db, event)
        self._notify()
