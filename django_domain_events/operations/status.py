"""The state of the whole system, read in a fixed number of cheap queries, and whether it is healthy."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from django.utils.translation import gettext, ngettext

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.durations import describe
from django_domain_events.models.bookkeeping import Wait
from django_domain_events.operations.backfills import BackfillStatus, State
from django_domain_events.operations.managers import ManagerStatus, manager_statuses
from django_domain_events.operations.schedule_status import ScheduleStatus, StoredCounts, schedule_statuses
from django_domain_events.operations.subscriber_status import SubscriberStatus, subscriber_statuses
from django_domain_events.operations.tenant_schemas import schemas_with_copies

#: Work is overdue when it has been due for this many seconds, unless a pause or a limit holds it.
#: The seconds count anew after a resume, and after a failure that held work back is retried or discarded.
OVERDUE_AFTER = 300.0

_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Problem:
    code: Literal["no_manager", "overdue", "unserved", "stalled", "tenant_tables", "schedules", "backfill"]
    message: str
    subscribers: tuple[str, ...] = ()


@dataclass(frozen=True)
class SystemStatus:
    """Times are aware, in UTC."""

    now: datetime
    subscribers: list[SubscriberStatus]
    managers: list[ManagerStatus]
    schedules: list[ScheduleStatus]
    overdue_after: float
    setup_problems: list[Problem]
    stored_schedules: StoredCounts

    @property
    def live_managers(self) -> list[ManagerStatus]:
        return [manager for manager in self.managers if manager.alive]

    @property
    def unserved(self) -> list[SubscriberStatus]:
        return [subscriber for subscriber in self.subscribers if subscriber.unserved]

    @property
    def backfills(self) -> list[BackfillStatus]:
        return [one.backfill for one in self.subscribers if one.backfill]

    @property
    def waiting(self) -> list[SubscriberStatus]:
        """Those with a wait to explain, the longest first. A pause or a lack of managers is left out."""
        found = [one for one in self.subscribers if one.waits_for not in (None, Wait.RESUME, Wait.MANAGER)]
        return sorted(found, key=lambda one: -(one.oldest_due_seconds or 0))

    @property
    def healthy(self) -> bool:
        return not self.problems

    @property
    def problems(self) -> list[Problem]:
        found = list(self.setup_problems)
        if not self.live_managers:
            message = gettext(
                "No event manager is alive, so nothing is being delivered. "
                "Start one with: manage.py run_event_manager"
            )
            found.append(Problem("no_manager", message))
        for manager in self.live_managers:
            if manager.stalled:
                message = gettext("The manager %(host)s:%(pid)d is making no progress. Its log says why.")
                found.append(Problem("stalled", message % {"host": manager.host, "pid": manager.pid}))
        if late := [subscriber for subscriber in self.subscribers if subscriber.overdue]:
            late.sort(key=lambda subscriber: -(subscriber.oldest_due_seconds or 0))
            message = gettext("Work is overdue for %(names)s. The oldest has been due for %(age)s.")
            names = tuple(one.name for one in late)
            values = {"names": listed(names), "age": describe(round(late[0].oldest_due_seconds or 0))}
            found.append(Problem("overdue", message % values, names))
        return found

    @property
    def warnings(self) -> list[Problem]:
        return [*self._unserved_warnings(), *self._backfill_warnings(), *self._schedule_warnings()]

    def _backfill_warnings(self) -> list[Problem]:
        """Backfills that keep events from being purged, and that nothing is working on."""
        abandoned = gettext(
            "Events are kept from the purge for a backfill that is no longer in the code: %(names)s. "
            "Unless that code will come back, run: manage.py domain_events forget_backfill SUBSCRIBER"
        )
        stalled = gettext(
            "The backfill of %(names)s is making no progress, and keeps events from the purge. Start a "
            "manager that serves the subscriber, or see the managers' logs."
        )
        found = {
            abandoned: [one.subscriber for one in self.backfills if one.abandoned],
            stalled: [
                one.subscriber for one in self.backfills if one.state is State.STALLED and self.live_managers
            ],
        }
        return [
            Problem("backfill", message % {"names": listed(names)}, tuple(names))
            for message, names in found.items()
            if names
        ]

    def _schedule_warnings(self) -> list[Problem]:
        """Only a warning, since one customer's schedule must not fail the health check of all."""
        if not (failing := self.stored_schedules.failing).value:
            return []
        message = ngettext(
            "%(count)s schedule cannot publish its event. The list of schedules says why.",
            "%(count)s schedules cannot publish their events. The list of schedules says why.",
            failing.value,
        )
        return [Problem("schedules", message % {"count": failing})]

    def _unserved_warnings(self) -> list[Problem]:
        """Subscribers with work that no live manager serves.

        That is normal for a short time during a deploy, so it is only a warning until the work is overdue.
        """
        if not (self.live_managers and (unserved := self.unserved)):
            return []
        message = ngettext(
            "Deliveries wait for %(names)s, which no live manager serves. Start a manager that has "
            "this subscriber, give its new name an alias, or discard them.",
            "Deliveries wait for %(names)s, which no live manager serves. Start a manager that has "
            "these subscribers, give their new names aliases, or discard them.",
            len(unserved),
        )
        names = tuple(one.name for one in unserved)
        return [Problem("unserved", message % {"names": listed(names)}, names)]


def read_status(*, using: str | None = None, overdue_after: float = OVERDUE_AFTER) -> SystemStatus:
    db = database(using)
    now = db.now()
    managers = manager_statuses(db, now)
    subscribers = subscriber_statuses(db, now, [one for one in managers if one.alive], overdue_after)
    schedules, stored = schedule_statuses(db, now)
    return SystemStatus(now, subscribers, managers, schedules, overdue_after, setup_problems(db), stored)


def setup_problems(db: Backend) -> list[Problem]:
    """What keeps events from reaching the tables that managers read."""
    if not (schemas := schemas_with_copies(db)):
        return []
    message = gettext(
        "These tenants' schemas have their own copies of the domain_events tables, so what they publish is "
        "never delivered: %(names)s. Keep the app out of TENANT_APPS, drop the copies, and publish their "
        "events again. The docs' Compatibility page has a script for that."
    )
    return [Problem("tenant_tables", message % {"names": listed(schemas)})]


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    if (more := len(names) - _NAMES_SHOWN) > 0:
        return gettext("%(names)s and %(count)d more") % {"names": shown, "count": more}
    return shown
