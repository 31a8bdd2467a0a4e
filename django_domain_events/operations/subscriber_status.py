"""What each subscriber has waiting, how it is getting on, and whether it is late."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.bookkeeping import SubscriberState, Wait
from django_domain_events.operations.activity import Activity
from django_domain_events.operations.backfills import BackfillStatus, State
from django_domain_events.operations.managers import ManagerStatus
from django_domain_events.operations.partition_totals import PartitionTotals
from django_domain_events.operations.partition_waits import (
    breaker_explains_wait,
    partition_waits,
    seconds_free,
)
from django_domain_events.operations.status_readings import StatusReadings
from django_domain_events.queue.breakers.state import OpenBreaker, describe_breaker, seconds_held
from django_domain_events.queue.counts import Backlog, Count, count_states, total
from django_domain_events.queue.partitions.backlogs import PartitionBacklogs
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.usage import latest_state
from django_domain_events.timezones import as_utc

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
    #: "running" or "interrupted", while a rebuild has not finished.
    rebuild: str | None
    backfill: BackfillStatus | None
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
    #: Those that `on_failure` has discarded, and that are still kept.
    discarded_on_failure: Count
    oldest_due_seconds: float | None
    recent: Activity
    #: Recent successes.
    per_minute: float
    #: Deliveries wait under a name that no live manager serves.
    unserved: bool
    #: Its backlog waits because of its own `rate` or `concurrency`.
    limited: bool
    #: Its backlog is old enough to be overdue, but a pause or a hold ended too recently for that.
    catching_up: bool
    overdue: bool
    #: Why its deliveries do not start, or None if they do.
    waits_for: Wait | None
    #: A manager runs it apart from the others.
    quarantined: bool
    open_breaker: OpenBreaker | None
    #: A BackOff holds the whole subscriber until then.
    held_until: datetime | None
    partitions: PartitionTotals
    partition_backlogs: PartitionBacklogs

    @property
    def has_partitions_to_show(self) -> bool:
        return bool(self.partition_backlogs.by_key or any(self.partitions))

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
    """Those that are in the code, are paused, or have a backfill or unfinished deliveries, by name."""
    readings = StatusReadings(db, now)
    managers_of: defaultdict[str, list[ManagerStatus]] = defaultdict(list)
    for manager in live_managers:
        for name in manager.subscribers:
            managers_of[name].append(manager)
    found = (_status(readings, names, managers_of, overdue_after) for names in readings.subscribers)
    return [
        one
        for one in found
        if one.in_code
        or one.paused
        or one.backfill
        or one.partitions.paused
        or any(map(one.count, Backlog._fields))
    ]


def _status(
    readings: StatusReadings,
    names: tuple[str, ...],
    managers_of: Mapping[str, list[ManagerStatus]],
    overdue_after: float,
) -> SubscriberStatus:
    now, subscriber = readings.now, get_registry().subscriber(names[0])
    counts = Backlog._make(map(total, zip(*(readings.backlogs[name] for name in names), strict=True)))
    work = [readings.work[name] for name in names]
    managers = [manager for name in names for manager in managers_of[name]]
    recent = Activity.total(readings.activity[name] for name in names if name in readings.activity)
    unserved = any(
        _has_waiting_deliveries(readings.backlogs[name]) and not managers_of[name] for name in names
    )

    own_states = [readings.states[name] for name in names if name in readings.states]
    state = latest_state(own_states) if own_states else SubscriberState()
    paused, open_breaker = any(one.paused for one in work), describe_breaker(state, now)
    held_until = as_utc(state.held_until) if state.held_until and seconds_held(state, now) else None
    waits_for_probe = breaker_explains_wait(state.breaker_open_until, now, overdue_after)

    suspect_age = _age_of_oldest(one.suspect_due_in for one in work)
    plain_age = _age_of_oldest(wait for one in work for wait in (one.due_in, one.suspect_due_in))
    partition_backlogs = readings.partition_backlogs(names)
    partition_ages = partition_backlogs.ages(now)
    partitions = partition_waits(readings.db, names, partition_ages, now, overdue_after)
    # What waits for its own partition is left out, since it says nothing about the subscriber.
    age = _longest([plain_age, partitions.oldest_seconds])

    backfill = readings.backfills.get(names[0])
    keeps_order = subscriber is not None and policy_for(subscriber).keeps_order
    waits_for_history = keeps_order and backfill is not None and backfill.state is State.HISTORY
    is_held = paused or waits_for_probe or waits_for_history or held_until is not None
    limited = (age is not None and not (unserved or waits_for_probe or held_until)) and _is_at_its_limit(
        subscriber,
        state,
        is_working=bool(counts.running or recent.attempts),
        since=now.timestamp() - overdue_after,
    )
    is_too_old = (age or 0) > overdue_after and not (is_held or limited)
    free_seconds = min(max(plain_age or 0, partitions.free_seconds), seconds_free(own_states, now))
    overdue = is_too_old and free_seconds > overdue_after
    is_late = (age or 0) >= _SHORT_WAIT_SECONDS
    reported = {manager.waits.get(name) for manager in managers for name in names}
    # The first that applies is the one to act on.
    causes = {
        Wait.RESUME: paused and _has_waiting_deliveries(counts),
        Wait.MANAGER: unserved,
        Wait.BREAKER: waits_for_probe and _has_waiting_deliveries(counts),
        Wait.BACKOFF: held_until is not None and _has_waiting_deliveries(counts),
        Wait.HISTORY: waits_for_history and _has_waiting_deliveries(counts),
        Wait.STALL: is_late and all(manager.stalled for manager in managers),
        Wait.STUCK: Wait.STUCK in reported,
        **{wait: is_late and wait in reported for wait in (Wait.CLAIM, Wait.KEYS, Wait.THREAD)},
        Wait.LIMIT: is_late and limited,
        Wait.ISOLATION: is_late and suspect_age == age,
        Wait.BACKLOG: is_late and bool(counts.running),
        Wait.TURN: is_late,
        **{wait: True for wait in Wait if wait in partitions.reasons},
        Wait.ORDER: bool(counts.held_back),
    }
    return SubscriberStatus(
        name=names[0],
        names=names,
        queue=subscriber.queue if subscriber else None,
        paused=paused,
        rebuild=next(filter(None, (one.rebuild_state(now) for one in own_states)), None),
        backfill=backfill,
        backlog=counts.due,
        running=counts.running,
        scheduled=counts.scheduled,
        held_back=counts.held_back,
        retrying=counts.retrying,
        postponed=counts.postponed,
        failed=counts.failed,
        discarded_on_failure=_discarded_on_failure(readings, subscriber),
        oldest_due_seconds=_longest([plain_age, *partition_ages.values()]),
        recent=recent,
        per_minute=recent.succeeded / readings.minutes,
        unserved=unserved,
        limited=limited,
        catching_up=is_too_old and not overdue,
        overdue=overdue,
        waits_for=next((wait for wait, applies in causes.items() if applies), None),
        quarantined=any(name in manager.quarantined for manager in managers for name in names),
        open_breaker=open_breaker,
        held_until=held_until,
        partitions=readings.partition_totals.get(names, PartitionTotals()),
        partition_backlogs=partition_backlogs,
    )


def _discarded_on_failure(readings: StatusReadings, subscriber: Subscriber | None) -> Count:
    if not (subscriber and subscriber.on_failure):
        return Count()
    return total(list(count_states(readings.db, ["on_failure"], subscriber.names, readings.now).values()))


def _longest(ages: Iterable[float | None]) -> float | None:
    return max((age for age in ages if age is not None), default=None)


def _age_of_oldest(seconds_until_due: Iterable[float | None]) -> float | None:
    return max((-float(wait) for wait in seconds_until_due if wait is not None and wait <= 0), default=None)


def _has_waiting_deliveries(backlog: Backlog) -> bool:
    return bool(backlog.due or backlog.held_back or backlog.scheduled)


def _is_at_its_limit(
    subscriber: Subscriber | None, state: SubscriberState, *, is_working: bool, since: float
) -> bool:
    """Whether the subscriber is using all that one of its limits allows.

    Only then does the limit explain a backlog, which otherwise counts as overdue.
    """
    gates = policy_for(subscriber).gates if subscriber else ()
    return any(gate.is_saturated(state, is_working=is_working, since=since) for gate in gates)
