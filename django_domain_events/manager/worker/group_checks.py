"""Checks groups on a thread of its own, since reading a large one would hold up the completer."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING
from uuid import UUID

from django_domain_events.backends.base import Backend
from django_domain_events.models import Event
from django_domain_events.publishing.commit import on_group_closed

if TYPE_CHECKING:
    from django_domain_events.queue.groups.checker import GroupChecker

# A large group's deliveries end all the time. After this pause, one statement answers for all of them.
_PAUSE_SECONDS = 0.1


class GroupChecks:
    """Any thread may call `ask`, `sweep` and `has_work`, which query nothing. One thread calls `step`."""

    def __init__(self, db: Backend, notify: Callable[[], None]) -> None:
        self.wakeup = threading.Event()
        self._db, self._notify = db, notify
        # None asks for a sweep.
        self._inbox: deque[UUID | None] = deque()
        self._is_checking = False

    def ask(self, uuids: Iterable[UUID]) -> None:
        self._inbox.extend(uuids)
        self.wakeup.set()

    def sweep(self) -> None:
        self._inbox.append(None)
        self.wakeup.set()

    def has_work(self) -> bool:
        return bool(self._inbox) or self._is_checking

    def step(self) -> float:
        if not self.has_work():
            return 3600
        self._is_checking = True
        while self._inbox:
            if uuid := self._inbox.popleft():
                self._checker.ask([uuid])
            else:
                self._checker.sweep()
        self._checker.step()
        self._is_checking = self._checker.has_work()
        if not self._is_checking:
            time.sleep(_PAUSE_SECONDS)
        return 0

    @cached_property
    def _checker(self) -> "GroupChecker":
        # Imported here, so that a project with no groups never loads it.
        from django_domain_events.queue.groups.checker import GroupChecker

        return GroupChecker(self._db, self._on_closed)

    def _on_closed(self, db: Backend, event: Event) -> None:
        on_group_closed(db, event)
        self._notify()
