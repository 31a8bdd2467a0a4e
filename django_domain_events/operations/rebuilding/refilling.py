"""Replays a paused subscriber's events, and then puts each delivery where it was when its event was new.

A replayed delivery joins the back of its key. A key's order goes by first due time, so giving each its
original time back puts it before every live event, even one whose transaction has not committed yet.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta

from django.db.models import F, Q

from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.delivery import DONE, Delivery, Status
from django_domain_events.models.event import Event, EventQuerySet
from django_domain_events.operations.purging import delete_deliveries
from django_domain_events.operations.rebuilding.lease import RebuildLease
from django_domain_events.operations.replaying import BATCH_SIZE, Replay
from django_domain_events.operations.reports import Report, Skip
from django_domain_events.operations.selection import batches
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.backfill.exclusions import never_offered
from django_domain_events.queue.cancellations import called_off
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.states import CANCELLED
from django_domain_events.timezones import as_utc


def refill(
    db: Backend, subscriber: Subscriber, events: EventQuerySet, lease: RebuildLease
) -> Iterator[Report]:
    """One step for each batch of events."""
    newest = events.order_by("id").values_list("id", flat=True).last() or 0
    run = _Refill(db, subscriber, lease, newest)
    return (run.step(ids) for _, ids in batches(Event, events, size=BATCH_SIZE))


class _Refill:
    def __init__(self, db: Backend, subscriber: Subscriber, lease: RebuildLease, newest_id: int) -> None:
        self._db, self._lease, self._newest_id = db, lease, newest_id
        self._policy = policy_for(subscriber)
        self._replay = Replay(subscriber, again=True, pace=False, expands_again=True)
        self._own = db.deliveries.filter(subscriber__in=subscriber.names)

    def step(self, ids: Sequence[int]) -> Report:
        skipped: Counter[Skip] = Counter()
        wanted = self._replay.choose(self._db, ids, skipped)
        queued, cancelled = reruns_after_deadlock(self._queue)(self._db, ids, wanted)
        # The expansions add these again. Left in place, a later event's would run before an earlier one's.
        for _, targets in batches(Delivery, self._own.filter(event_id__in=queued)._of_targets()):
            _delete(self._db, targets, self._lease)
        del skipped[Skip.UNFINISHED]
        skipped[Skip.CANCELLED] = len(cancelled & wanted.keys())
        return Report(len(queued), +skipped)

    def _queue(
        self, db: Backend, ids: Sequence[int], wanted: dict[int, plan.Routing]
    ) -> tuple[set[int], set[int]]:
        """Returns the events that are queued now, and those that were cancelled."""
        own = self._own.filter(event_id__in=ids, target_key=0)
        with db.writing():
            self._lease.renew()
            events = db.events.filter(id__in=ids).select_for_update().order_by("id")
            available_at = dict(events.values_list("id", "available_at"))
            rows = db.deliveries.filter(id__in=list(own.values_list("id", flat=True)))
            transitions.lock(rows, wait=True)
            if rows.filter(status=Status.RUNNING).exists():
                raise DomainEventsError(
                    f"A manager has started a call of {self._policy.subscriber.name} in spite of the pause."
                )
            cancelled = self._cancelled(ids)
            # Even if today's `when` refuses its event, a delivery that is not done would hold its key.
            not_done = dict(rows.exclude(status__in=DONE).values_list("id", "event_id"))
            to_give = {id: routing for id, routing in wanted.items() if id not in cancelled}
            given = set(self._replay.give(db, to_give, Counter()))
            transitions.start_again(db, [id for id, event_id in not_done.items() if event_id not in given])
            now, waiting = db.now(), own.filter(finished_at=None).values_list("id", "event_id")
            due_times = {id: self._due_at(event, as_utc(available_at[event]), now) for id, event in waiting}
            transitions.reorder(db, due_times)
        return given.union(not_done.values()), cancelled

    def _cancelled(self, ids: Collection[int]) -> set[int]:
        """The events that were cancelled before the subscriber got them, such as a deadline that was met."""
        own = self._own.filter(event_id__in=ids)
        found = set(own.filter(CANCELLED).values_list("event_id", flat=True).distinct())
        handled = own.filter(event_id__in=found, status=Status.SUCCEEDED)._of_targets()
        found -= set(handled.values_list("event_id", flat=True).distinct())
        return found | self._cancelled_without_delivery(ids)

    def _cancelled_without_delivery(self, ids: Collection[int]) -> set[int]:
        """Such a cancel may have been meant for other subscribers, so it counts only with `after`."""
        timed = self._db.events.filter(id__in=ids, available_at__gt=F("published_at"))
        if not (unseen := set(timed.values_list("id", flat=True))):
            return set()
        unseen -= set(self._own.filter(event_id__in=unseen).values_list("event_id", flat=True).distinct())
        unmarked = never_offered(self._db, self._policy.subscriber).filter(id__in=unseen)
        return unseen.difference(unmarked.values_list("id", flat=True)) | called_off(self._db, unseen)

    def _due_at(self, event_id: int, available_at: datetime, now: datetime) -> datetime:
        due_at = plan.end_of_delay(self._policy, available_at)
        # The events of a group share their time, and their deliveries' ids may be in any order by now.
        return due_at if due_at > now else due_at - timedelta(microseconds=self._newest_id - event_id)


@reruns_after_deadlock
def _delete(db: Backend, ids: Sequence[int], lease: RebuildLease) -> None:
    with db.writing():
        lease.renew()
        transitions.lock(db.deliveries.filter(id__in=ids), wait=True)
        delete_deliveries(db, ids, Q(delivery_id__in=ids))
