"""Gives each chore its turn."""

import math
import threading
import time
from collections.abc import Callable

from django_domain_events.backends.base import Backend
from django_domain_events.manager.maintenance import chores
from django_domain_events.manager.maintenance.scheduler import Scheduler
from django_domain_events.manager.protocol import WorkerSpec


class Maintenance:
    def __init__(
        self, spec: WorkerSpec, db: Backend, notify: Callable[[], None], on_open_groups: Callable[[], None]
    ) -> None:
        """`on_open_groups` is called every few seconds while any group is open."""
        #: Set to ask for a `step` now.
        self.wakeup = threading.Event()
        served, once = spec.options.served(), spec.options.once
        self._once = once
        self._heartbeat = chores.Heartbeat(db, spec, served)
        self._scheduler = Scheduler(db, notify, once=once)
        in_order: list[chores.Chore] = [self._heartbeat, self._scheduler]
        if backfilled := [each for each in served if each.backfill is not None]:
            from django_domain_events.manager.maintenance.backfiller import Backfiller

            in_order.append(Backfiller(db, backfilled, notify, once=once))
        in_order += [
            chores.MendStranded(db, served, notify, on_open_groups),
            chores.ApplyChangedLimits(db, served, notify),
            chores.Purge(db),
            chores.TidyPartitions(db, once=once),
            chores.DeleteStaleRecords(db),
        ]
        self._due_at = dict.fromkeys(in_order, 0.0)
        self._not_yet_done = set(in_order)

    def has_done_a_round(self) -> bool:
        return not self._not_yet_done

    def expect_tick(self, seconds: float | None) -> None:
        """The dispatcher's thread tells when the first stored schedule is due."""
        if self._scheduler.expect_tick(seconds):
            self.wakeup.set()

    def step(self) -> float:
        self._bring_scheduler_forward()
        chore = min(self._due_at, key=self._due_at.__getitem__)
        started = time.monotonic()
        if self._due_at[chore] <= started:
            # Set first, so that a chore that keeps raising lets the others have their turn.
            self._due_at[chore] = started
            wait = chore.step()
            if not chore.is_midway():
                self._not_yet_done.discard(chore)
                if self._once and chore is not self._heartbeat:
                    wait = math.inf
            self._due_at[chore] = time.monotonic() + wait
        return min(self._due_at.values()) - time.monotonic()

    def _bring_scheduler_forward(self) -> None:
        """A schedule may have been stored since its last step."""
        if (due_at := self._due_at[self._scheduler]) < math.inf:
            # Never before now, so that chores which are overdue come first.
            self._due_at[self._scheduler] = min(due_at, max(self._scheduler.stored_due_at, time.monotonic()))
