"""Gives one subscriber stored events that an operator has chosen, as for a second run after a fix."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.backends.rows import target_key
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.declarations.subscribers.targets import target_text
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models import Event
from django_domain_events.operations.partition_names import OMITTED
from django_domain_events.operations.reports import Report, Skip
from django_domain_events.operations.selection import (
    Selection,
    SubscriberOrName,
    batches,
    database_of,
    subscriber_in_code,
)
from django_domain_events.operations.target_replays import reset_targets, with_finished_targets
from django_domain_events.publishing.commit import Committed, on_commit
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.plan import Routing
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.stored_events import Addition, add_deliveries, route_stored
from django_domain_events.timezones import as_utc

BATCH_SIZE = 500


def replay(
    events: Selection[Event],
    to: SubscriberOrName,
    again: bool = False,
    *,
    target: object = OMITTED,
    pace: bool = True,
) -> int:
    """Give a subscriber those of these events that it takes and never got. Returns how many.

    `again` also resets its finished deliveries, with a new `delivery_key`. Without it, a replay that was
    interrupted can be run once more. `target` gives the events to that one target, whether the `targets`
    function would name it or not. Raises DomainEventsError for a subscriber that is not in the code.
    """
    return sum(report.changed for report in replay_in_batches(events, to, again, target=target, pace=pace))


def replay_in_batches(
    events: Selection[Event],
    to: SubscriberOrName,
    again: bool = False,
    *,
    target: object = OMITTED,
    pace: bool = True,
    dry_run: bool = False,
) -> Iterator[Report]:
    """`replay`, in steps of one short transaction each.

    An unknown subscriber raises before the first step.
    """
    subscriber = subscriber_in_code(database_of(events), to)
    run = Replay(subscriber, again, pace, dry_run, _read_target(subscriber, target))
    step = reruns_after_deadlock(run.step)
    return (step(db, ids) for db, ids in batches(Event, events, size=BATCH_SIZE))


def _read_target(subscriber: Subscriber, target: object) -> str:
    if target is OMITTED:
        return ""
    if subscriber.targets is None:
        raise DomainEventsError(f"{subscriber.name} has no `targets`, so replay to it without a target.")
    return target_text(target)


class _Replayable(NamedTuple):
    """An event that the subscriber can be given."""

    available_at: datetime
    tenant: str | None
    # The subscriber's finished delivery of this event, if it has one. `again` resets it.
    delivery_id: int | None
    # It is the deliveries of the event's targets that `again` resets.
    resets_targets: bool


class Replay:
    """One replay, which is paced across its batches.

    With `expands_again`, `again` resets an event's expansion, and not the deliveries of its targets.
    """

    def __init__(
        self,
        subscriber: Subscriber,
        again: bool,
        pace: bool = True,
        dry_run: bool = False,
        target: str = "",
        *,
        expands_again: bool = False,
    ) -> None:
        self._subscriber, self._again, self._pace, self._dry_run = subscriber, again, pace, dry_run
        self._policy, self._target = policy_for(subscriber), target
        self._resets_targets = again and self._policy.is_expansion(target) and not expands_again
        self._started: datetime | None = None
        self._paced_count = 0

    def step(self, db: Backend, ids: Sequence[int]) -> Report:
        skipped: Counter[Skip] = Counter()
        wanted = self.choose(db, ids, skipped)
        changed = wanted if self._dry_run else self.give(db, wanted, skipped)
        return Report(len(changed), +skipped)

    def choose(self, db: Backend, ids: Sequence[int], skipped: Counter[Skip]) -> dict[int, Routing]:
        """The events to give the subscriber. The others are counted in `skipped`.

        This runs the project's functions, which may be slow, so call it before anything is locked.
        """
        candidates = self._find_replayable(db, ids, skipped)
        wanted = self._route(db, candidates)
        skipped[Skip.UNWANTED] += len(candidates) - len(wanted)
        return wanted

    def give(self, db: Backend, wanted: dict[int, Routing], skipped: Counter[Skip]) -> list[int]:
        """Store the deliveries of the chosen events. Returns those events' ids."""
        if not wanted:
            return []
        with db.writing():
            # These locks keep a purge, an erase and another replay out until this commits.
            locked = db.events.filter(id__in=wanted).select_for_update().order_by("id")
            list(locked.values_list("id"))
            still_replayable = self._find_replayable(db, list(wanted), skipped)
            whole = {id: event for id, event in still_replayable.items() if not event.resets_targets}
            now = db.now()
            due_at = {id: self._due_at(event, now) for id, event in still_replayable.items()}
            changed = self._store(db, whole, wanted, due_at, now)
        # An event may have more targets than one transaction should hold.
        others = {id: moment for id, moment in due_at.items() if id not in whole}
        changed += reset_targets(db, self._subscriber.names, others)
        skipped[Skip.CHANGED] += len(still_replayable) - len(changed)
        return changed

    def _find_replayable(
        self, db: Backend, ids: Sequence[int], skipped: Counter[Skip]
    ) -> dict[int, _Replayable]:
        finished, unfinished = {}, set()
        names = self._subscriber.names
        with_targets = with_finished_targets(db, names, ids) if self._resets_targets else set()
        own = db.deliveries.filter(
            event_id__in=ids, subscriber__in=names, target_key=target_key(self._target)
        )
        for event_id, id, finished_at in own.values_list("event_id", "id", "finished_at"):
            if finished_at is None:
                unfinished.add(event_id)
            else:
                finished[event_id] = id
        rows = db.events.filter(id__in=ids).order_by("id")
        events = list(rows.values_list("id", "name", "erased_at", "available_at", "tenant"))
        skipped[Skip.CHANGED] += len(ids) - len(events)
        found = {}
        for id, name, erased_at, available_at, tenant in events:
            if get_registry().route(self._subscriber, name) is None:
                skipped[Skip.NOT_SUBSCRIBED] += 1
            elif erased_at:
                skipped[Skip.ERASED] += 1
            elif id in with_targets:
                found[id] = _Replayable(as_utc(available_at), tenant, None, True)
            elif self._resets_targets and id in finished:
                skipped[Skip.NO_TARGETS] += 1
            elif id in unfinished or (id in finished and not self._again):
                skipped[Skip.UNFINISHED if self._again else Skip.DELIVERED] += 1
            else:
                found[id] = _Replayable(as_utc(available_at), tenant, finished.get(id), False)
        return found

    def _route(self, db: Backend, candidates: dict[int, _Replayable]) -> dict[int, Routing]:
        """Evaluate the subscriber's `when` and key. Returns the routing of each event that it wants."""
        tenants = {id: event.tenant for id, event in candidates.items()}
        routings = route_stored(db, self._policy, tenants, self._target)
        return {id: routing for id, routing in routings if routing.wanted}

    def _store(
        self,
        db: Backend,
        events: dict[int, _Replayable],
        routings: dict[int, Routing],
        due_at: dict[int, datetime],
        now: datetime,
    ) -> list[int]:
        finished = {event.delivery_id: id for id, event in events.items() if event.delivery_id}
        resettable = transitions.lock(
            db.deliveries.filter(id__in=finished).exclude(finished_at=None), wait=True
        )
        new = {id: routings[id] for id, event in events.items() if event.delivery_id is None}
        additions = [Addition(id, routing, due_at[id], replayed=True) for id, routing in new.items()]
        unrouted = add_deliveries(db, self._policy, additions, now)

        plans = {id: plan.plan_delivery(self._policy, routings[finished[id]]) for id in resettable}
        transitions.replan(db, plans)
        by_due_time: defaultdict[datetime, list[int]] = defaultdict(list)
        for id in resettable:
            by_due_time[due_at[finished[id]]].append(id)
        for moment, ids in by_due_time.items():
            transitions.reopen(db, ids, moment, again=True)
        on_commit(Committed(db, [], True, unrouted))
        return [*new, *(finished[id] for id in resettable)]

    def _due_at(self, event: _Replayable, now: datetime) -> datetime:
        """The next paced due time, but not before the event's `after` and the subscriber's `delay` end."""
        self._started = self._started or now
        paced = plan.pacing_seconds(self._policy, self._paced_count) if self._pace else 0
        self._paced_count += 1
        of_target = bool(self._target) or event.resets_targets
        delayed = plan.end_of_delay(self._policy, event.available_at, of_target=of_target)
        return max(now, self._started + timedelta(seconds=paced), delayed)
