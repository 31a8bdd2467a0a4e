"""Publishes the ticks of all schedules, and sleeps until the next."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from datetime import datetime, timedelta

from django.db import Error as DatabaseFault

from django_domain_events.backends.base import Backend
from django_domain_events.backends.connection_care.patience import Patience, usual_seconds
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.manager.maintenance.chores import Chore
from django_domain_events.publishing.stored_ticks import StoredTicks, label_of
from django_domain_events.publishing.ticks import publish_due_ticks, runs_schedules
from django_domain_events.runners.side_thread import SideThread, StepHung

logger = logging.getLogger("django_domain_events")

_LONGEST_SLEEP = timedelta(seconds=30)
# How soon to look again at a stored schedule that is due, but locked by another manager or by an edit.
_LOCKED_SECONDS = 0.25
# Polls disagree by about this much on when the same tick is.
_JITTER_SECONDS = 0.02


class Scheduler(Chore):
    def __init__(self, db: Backend, on_published: Callable[[], None], *, once: bool = False) -> None:
        """With `once` there is no later step to try again, so a slow schedule is waited for."""
        #: When the first stored schedule is due, by `time.monotonic`. Each poll corrects it, so it does not
        #: matter that two threads write it.
        self.stored_due_at = math.inf
        self._db, self._on_published = db, on_published
        self._schedules = get_registry().schedules if runs_schedules(db) else ()
        self._stored = StoredTicks(db) if runs_schedules(db) else None
        self._awaits_first_poll = once
        self._is_midway = False
        self._known_since: datetime | None = None
        self._next: dict[str, datetime] = {}
        # The schedules that some thread is publishing. A thread that hangs leaves its own here.
        self._publishing: list[str] = []
        self._patience = Patience()
        self._thread = SideThread("scheduler", db, self._patience, gives_up=not once)
        self._stepping: Future[float] | None = None

    def expect_tick(self, seconds: float | None) -> bool:
        """Hear when the first stored schedule is due. Returns whether that is sooner than was expected."""
        before = self.stored_due_at
        if self._stored is not None:
            self.stored_due_at = math.inf if seconds is None else time.monotonic() + max(seconds, 0)
        self._awaits_first_poll = False
        return self.stored_due_at < before - _JITTER_SECONDS

    def is_midway(self) -> bool:
        return self._is_midway

    def step(self) -> float:
        """Begin `publish_due` on another thread, or wait a moment for the call under way.

        Publishing runs the project's code. If that hangs, it must hold up neither chores nor other schedules.
        """
        self._is_midway = self._awaits_first_poll
        if self._is_midway:
            return _JITTER_SECONDS
        if not (self._schedules or self._stepping or self.stored_due_at <= time.monotonic()):
            return min(self.stored_due_at - time.monotonic(), 3600)
        stepping, self._stepping = self._stepping or self._thread.start(self.publish_due), None
        self._is_midway = True
        try:
            if self._thread.wait(stepping):
                wait = stepping.result()
                self._is_midway = wait == 0
                return wait
            self._stepping = stepping
        except StepHung as error:
            stored = list(self._stored.running.values()) if self._stored else []
            if stored:
                # Otherwise each further stored schedule that hangs would delay the rest twice as long.
                self._patience.halve()
            names = ", ".join([*self._publishing, *map(label_of, stored)])
            logger.error("%s These schedules wait until their code returns: %s.", error, names)
        return 0

    def publish_due(self) -> float:
        return min(self._step_declared(), self._step_stored())

    def _step_stored(self) -> float:
        """One batch, so that declared schedules and the other chores get their turns in between."""
        started = time.monotonic()
        if self._stored is None or self.stored_due_at > started:
            return self.stored_due_at - started
        try:
            batch = self._stored.publish_batch(self._db.now())
        finally:
            if time.monotonic() - started > self._patience.seconds:
                # The batch was slow but did end, so allow the next batch more time.
                self._patience.double()
        if batch.published:
            self._on_published()
        if batch.has_more:
            return 0
        due_at = self._stored.next_due_at()
        wait = math.inf if due_at is None else due_at - self._db.now().timestamp()
        wait = wait if wait > 0 else _LOCKED_SECONDS if not batch.published else _JITTER_SECONDS
        self.stored_due_at = time.monotonic() + wait
        return wait

    def _step_declared(self) -> float:
        if not self._schedules:
            return 3600
        now = self._db.now()
        known_since = self._known_since = self._known_since or now
        for schedule in self._schedules:
            if schedule.name in self._publishing:
                self._next[schedule.name] = now + timedelta(seconds=usual_seconds())
            elif self._next.get(schedule.name, now) <= now:
                self._next[schedule.name] = self._publish(schedule, now, known_since)
        return min(min(self._next.values()) - now, _LONGEST_SLEEP).total_seconds()

    def _publish(self, schedule: Schedule, now: datetime, known_since: datetime) -> datetime:
        """Returns when to come back to it."""
        self._publishing.append(schedule.name)
        try:
            if publish_due_ticks(self._db, schedule, now, known_since):
                self._on_published()
            return schedule.next_tick(now)
        except DatabaseFault:
            raise
        except Exception:
            logger.exception("Schedule %s could not publish, and will try again.", schedule.name)
            return now + _LONGEST_SLEEP
        finally:
            self._publishing.remove(schedule.name)
