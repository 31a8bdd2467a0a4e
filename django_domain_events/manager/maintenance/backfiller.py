"""Takes the steps of the served subscribers' backfills in turn."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial

from django.db import Error as DatabaseFault

from django_domain_events.backends.base import Backend
from django_domain_events.backends.connection_care.patience import Patience
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling.unrouted import report_unrouted
from django_domain_events.manager.maintenance.chores import Chore
from django_domain_events.queue.backfill.pages import Page
from django_domain_events.queue.backfill.walker import Walker
from django_domain_events.runners.side_thread import SideThread, StepHung

logger = logging.getLogger("django_domain_events")

_RETRY_SECONDS = 5


class Backfiller(Chore):
    """A step runs `when` and key functions. If one hangs, it holds up neither chores nor other backfills."""

    def __init__(
        self, db: Backend, subscribers: Sequence[Subscriber], notify: Callable[[], None], *, once: bool
    ) -> None:
        self._db, self._notify, self._once = db, notify, once
        walkers = [Walker(db, each, self._on_page, paced=not once) for each in subscribers]
        # Infinite while a thread has the walker. That thread sets the next time, even if left behind.
        self._due_at = dict.fromkeys(walkers, 0.0)
        self._thread = SideThread("backfill", db, Patience(), gives_up=not once)
        self._stepping: tuple[Walker, Future[None]] | None = None

    def is_midway(self) -> bool:
        """With `once`: whether `step` must be called again before all backfills have caught up."""
        return self._once and (self._stepping is not None or min(self._due_at.values()) < math.inf)

    def step(self) -> float:
        """Begin a step, or wait a moment for the one under way. Returns the seconds until the next call."""
        if self._stepping is None:
            walker = min(self._due_at, key=self._due_at.__getitem__)
            if (wait := self._due_at[walker] - time.monotonic()) > 0:
                return min(wait, _RETRY_SECONDS)
            self._stepping = walker, self._thread.start(partial(self._step, walker))
        (walker, future), self._stepping = self._stepping, None
        try:
            if self._thread.wait(future):
                future.result()
            else:
                self._stepping = walker, future
        except StepHung as error:
            name = walker.subscriber.name
            logger.error("%s The backfill of %s waits until its `when` or key function returns.", error, name)
        return 0

    def _step(self, walker: Walker) -> None:
        self._due_at[walker], wait = math.inf, float(_RETRY_SECONDS)
        try:
            wait = walker.step()
            if self._once:
                wait = 0 if walker.has_more else math.inf
        except DatabaseFault:
            raise
        except Exception:
            logger.exception("The backfill of %s has failed, and will try again.", walker.subscriber.name)
            wait = math.inf if self._once else wait
        finally:
            self._due_at[walker] = time.monotonic() + wait

    def _on_page(self, page: Page) -> None:
        self._notify()
        self._db.wake_managers()
        report_unrouted(self._db, page.unrouted)
