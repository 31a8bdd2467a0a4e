"""Reads what the statuses of all subscribers are made from, in a number of queries that does not grow."""

from collections.abc import Sequence
from datetime import datetime

from django.db.models import Exists, OuterRef

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.backfill import Backfill
from django_domain_events.models.bookkeeping import SubscriberState, SubscriberStats
from django_domain_events.models.partitions import PartitionState
from django_domain_events.operations.activity import Activity, activity_by
from django_domain_events.operations.backfills import backfill_statuses
from django_domain_events.operations.partition_totals import partition_totals
from django_domain_events.queue.counts import count_backlogs, stored_names
from django_domain_events.queue.partitions.backlogs import PartitionBacklogs, read_backlogs

#: Throughput and run time are measured over the current minute and this many before it.
_RECENT_MINUTES = 5


class StatusReadings:
    """The mappings are by stored name. Without partitions, no query is made for them."""

    def __init__(self, db: Backend, now: datetime) -> None:
        self.db, self.now = db, now
        has_states = Exists(PartitionState.objects.filter(subscriber=OuterRef("name")))
        states = SubscriberState.objects.using(db.alias).defer("slots").annotate(has_states=has_states)
        states = states.annotate(has_backfill=Exists(Backfill.objects.filter(subscriber=OuterRef("name"))))
        self.states: dict[str, SubscriberState] = {state.name: state for state in states}
        self._with_states = {state.name for state in states if state.has_states}
        #: By current name.
        self.backfills = backfill_statuses(db, now, any_stored=any(state.has_backfill for state in states))
        unfinished, in_partitions = stored_names(db)
        stored = unfinished.union(self._with_states, (state.name for state in states if state.paused))
        stored.update(self.backfills)
        declared = [one.names for one in get_registry().subscribers]
        known = {name for names in declared for name in names}
        #: Each as all of its names. A name that is only in the database is a subscriber of its own.
        self.subscribers = sorted([*declared, *((name,) for name in stored - known)])

        every_name = sorted(known | stored)
        self.backlogs = count_backlogs(db, every_name, now)
        self._in_partitions = read_backlogs(db, sorted(in_partitions), now)
        self.backlogs |= {
            name: own.added_to(self.backlogs[name]) for name, own in self._in_partitions.items()
        }
        with_states = [names for names in self.subscribers if self._with_states.intersection(names)]
        self.partition_totals = partition_totals(db, with_states, now)
        self.work = {one.name: one for one in db.poll(every_name)}
        self.minutes, self.activity = _recent_activity(db, now)

    def partition_backlogs(self, names: Sequence[str]) -> PartitionBacklogs:
        own = (self._in_partitions[name] for name in names if name in self._in_partitions)
        return PartitionBacklogs.total(own)


def _recent_activity(db: Backend, now: datetime) -> tuple[float, dict[str, Activity]]:
    """The length of the recent period in minutes, and each subscriber's activity within it."""
    minute = SubscriberStats.MINUTE
    start = (int(now.timestamp()) // minute - _RECENT_MINUTES) * minute
    rows = SubscriberStats.objects.using(db.alias).filter(span=minute, start__gte=start)
    return (now.timestamp() - start) / minute, activity_by("subscriber", rows)
