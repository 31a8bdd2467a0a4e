"""What each subscriber has waiting, how it is getting on, and whether it is late."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.bookkeeping import SubscriberState, SubscriberStats, Wait
from django_domain_events.operations.activity import Activity, activity_by
from django_domain_events.operations.managers import ManagerStatus
from django_domain_events.queue.counts import Backlog, Count, count_backlogs, total, unfinished_names
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.usage import latest_state
from django_domain_events.timezones import as_utc

#: Throughput and run time are measured over the current minute and this many before it.
_RECENT_MINUTES = 5
#: Work that has been due for less than this many seconds needs no explanation.
_SHORT_WAIT_SECONDS = 1


@dataclass(frozen=True)
class SubscriberStatus:
    name: str
    #: With its aliases, whose deliveries are counted too.
    names: tuple[str, ...]
    #: None for a name that is only in the database.
    queue: str | None
    paused: bool
    #: Due, and not started. Retrying ones count here or in `scheduled`, as well as in `retrying`.
    backlog: Count
    running: Count
    #: Waiting for a time.
    scheduled: Count
    #: Waiting for an earlier delivery of their key or sequence.
    held_back: Count
    retrying: Count
    #: Those of `retrying` that have not failed, but were put off, as by `RetryLater`.
    postponed: Count
    failed: Count
    oldest_due_seconds: float | None
    recent: Activity
    #: Recent successes.
    per_minute: float
    #: Deliveries wait under a name that no live manager serves.
    unserved: bool
    #: Its backlog waits because of its own `rate` or `concurrency`.
    limited: bool
    #: Its backlog is old enough to be overdue, but it was resumed too recently for that.
    catching_up: bool
    overdue: bool
    #: Why its deliveries do not start, or None if they do.
    waits_for: Wait | None
    #: A manager runs it apart from the others.
    quarantined: bool

    @property
    def in_code(self) -> bool:
        return self.queue is not None

    @property
    def is_failing(self) -> bool:
        return bool(self.failed) or self.retrying.value > self.postponed.value

    def count(self, state: str) -> Count:
        """Takes a field of `Backlog`."""
        count: Count = self.backlog if state == "due" else getattr(self, state)
        return count


def subscriber_statuses(
    db: Backend, now: datetime, live_managers: Sequence[ManagerStatus], overdue_after: float
) -> list[SubscriberStatus]:
    """The subscribers that are in the code, are paused or have unfinished deliveries, sorted by name."""
    declared = {one.names: one for one in get_registry().subscribers}
    known = {name for names in declared for name in names}
    states = {state.name: state for state in SubscriberState.objects.using(db.alias).defer("slots")}
    stored = unfinished_names(db).union(name for name, state in states.items() if state.paused)
    every_name = sorted(known | stored)
    backlogs = count_backlogs(db, every_name, now)
    work = {one.name: one for one in db.poll(every_name)}
    minutes, activity = _recent_activity(db, now)
    managers_of: defaultdict[str, list[ManagerStatus]] = defaultdict(list)
    for manager in live_managers:
        for name in manager.subscribers:
            managers_of[name].append(manager)

    statuses = []
    for names in sorted([*declared, *((name,) for name in stored - known)]):
        subscriber = declared.get(names)
        counts = Backlog._make(map(total, zip(*(backlogs[name] for name in names), strict=True)))
        paused = any(work[name].paused for name in names)
        if not (subscriber or paused or any(counts)):
            continue
        suspect_age = _age_of_oldest(work[name].suspect_due_in for name in names)
        age = _age_of_oldest(wait for n in names for wait in (work[n].due_in, work[n].suspect_due_in))
        managers = [manager for name in names for manager in managers_of[name]]
        recent = Activity.total(activity[name] for name in names if name in activity)
        unserved = any(_has_waiting_deliveries(backlogs[name]) and not managers_of[name] for name in names)
        own_states = [states[name] for name in names if name in states]
        limited = bool(subscriber and counts.due and not unserved) and _is_at_its_limit(
            subscriber,
            own_states,
            is_working=bool(counts.running or recent.attempts),
            since=now.timestamp() - overdue_after,
        )
        is_too_old = age is not None and age > overdue_after and not (paused or limited)
        catching_up = is_too_old and _was_resumed_within(own_states, overdue_after, now)
        is_late = (age or 0) >= _SHORT_WAIT_SECONDS
        reported = {manager.waits.get(name) for manager in managers for name in names}
        # The first that applies is the one to act on.
        causes = {
            Wait.RESUME: paused and _has_waiting_deliveries(counts),
            Wait.MANAGER: unserved,
            Wait.STALL: is_late and all(manager.stalled for manager in managers),
            Wait.STUCK: Wait.STUCK in reported,
            **{wait: is_late and wait in reported for wait in (Wait.CLAIM, Wait.KEYS, Wait.THREAD)},
            Wait.LIMIT: is_late and limited,
            Wait.ISOLATION: is_late and suspect_age == age,
            Wait.BACKLOG: is_late and bool(counts.running),
            Wait.TURN: is_late,
            Wait.ORDER: bool(counts.held_back),
        }
        statuses.append(
            SubscriberStatus(
                name=names[0],
                names=names,
                queue=subscriber.queue if subscriber else None,
                paused=paused,
                backlog=counts.due,
                running=counts.running,
                scheduled=counts.scheduled,
                held_back=counts.held_back,
                retrying=counts.retrying,
                postponed=counts.postponed,
                failed=counts.failed,
                oldest_due_seconds=age,
                recent=recent,
                per_minute=recent.succeeded / minutes,
                unserved=unserved,
                limited=limited,
                catching_up=catching_up,
                overdue=is_too_old and not catching_up,
                waits_for=next((wait for wait, applies in causes.items() if applies), None),
                quarantined=any(name in manager.quarantined for manager in managers for name in names),
            )
        )
    return statuses


def _age_of_oldest(seconds_until_due: Iterable[float | None]) -> float | None:
    return max((-float(wait) for wait in seconds_until_due if wait is not None and wait <= 0), default=None)


def _has_waiting_deliveries(backlog: Backlog) -> bool:
    return bool(backlog.due or backlog.held_back or backlog.scheduled)


def _was_resumed_within(states: Sequence[SubscriberState], seconds: float, now: datetime) -> bool:
    return any((now - as_utc(one.resumed_at)).total_seconds() <= seconds for one in states if one.resumed_at)


def _is_at_its_limit(
    subscriber: Subscriber | None, states: Sequence[SubscriberState], *, is_working: bool, since: float
) -> bool:
    """Whether the subscriber is using all that one of its limits allows.

    Only then does the limit explain a backlog, which otherwise counts as overdue.
    """
    state = latest_state(states) if states else None
    gates = policy_for(subscriber).gates if subscriber else ()
    return any(gate.is_saturated(state, is_working=is_working, since=since) for gate in gates)


def _recent_activity(db: Backend, now: datetime) -> tuple[float, dict[str, Activity]]:
    """The length of the recent period in minutes, and each subscriber's activity within it."""
    minute = SubscriberStats.MINUTE
    start = (int(now.timestamp()) // minute - _RECENT_MINUTES) * minute
    rows = SubscriberStats.objects.using(db.alias).filter(span=minute, start__gte=start)
    return (now.timestamp() - start) / minute, activity_by("subscriber", rows)
