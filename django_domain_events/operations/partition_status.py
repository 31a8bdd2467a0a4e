"""A subscriber's busiest partitions, and those that are held or have limits of their own."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from django.db.models import F, Max, Min
from django.utils.translation import gettext

from django_domain_events.backends.base import Backend
from django_domain_events.models.partitions import SHARED_PARTITION, PartitionState
from django_domain_events.queue.breakers.state import OpenBreaker, describe_breaker, seconds_held
from django_domain_events.queue.counts import Count
from django_domain_events.queue.partitions import holds
from django_domain_events.queue.partitions.backlogs import (
    PartitionBacklog,
    PartitionBacklogs,
    count_partitions,
    read_backlogs,
)
from django_domain_events.queue.partitions.ids import PartitionId, is_for_expansions
from django_domain_events.queue.partitions.states import load_states
from django_domain_events.queue.partitions.texts import partition_texts
from django_domain_events.text import as_label
from django_domain_events.timezones import as_utc

_SAMPLED_IDS = 900


@dataclass(frozen=True)
class PartitionStatus:
    key: int
    #: None for the shared partition, and for one whose text no row holds, as after an erase.
    text: str | None
    #: For the partition of a target or of expansions.
    tenant: str | None
    #: Due, and not started.
    backlog: Count
    oldest_due_seconds: float | None
    paused: bool
    #: A BackOff holds it until then.
    held_until: datetime | None
    open_breaker: OpenBreaker | None
    #: What `set_limits` has put in the place of the declared limits.
    own_concurrency: int | None
    own_rate: str | None

    @property
    def shared(self) -> bool:
        return self.key == SHARED_PARTITION

    @property
    def is_held(self) -> bool:
        return bool(self.paused or self.held_until or self.open_breaker)

    @property
    def label(self) -> str:
        return display_name(PartitionId(self.key, self.text, self.tenant))


@dataclass(frozen=True)
class PartitionReport:
    #: The largest backlog first.
    busiest: list[PartitionStatus]
    #: Open breakers first, then those that a BackOff or a pause holds, then those with only their own limits.
    restricted: list[PartitionStatus]
    #: False if there were too many partitions to count each, so that `busiest` rests on a sample.
    counted_all: bool = True


def display_name(partition: PartitionId) -> str:
    if partition.tenant is None:
        return _own_name(partition)
    names = {"partition": _own_name(partition), "tenant": as_label(partition.tenant)}
    return gettext("%(partition)s of tenant %(tenant)s") % names


def _own_name(partition: PartitionId) -> str:
    if is_for_expansions(partition.key):
        return gettext("(expansions)")
    if partition.label is not None:
        shown = as_label(partition.label)
        return shown if shown.strip() else f'"{shown}"'
    return gettext("(shared)") if partition.key == SHARED_PARTITION else gettext("(unnamed)")


def partition_report(
    db: Backend, names: Sequence[str], now: datetime, limit: int, backlogs: PartitionBacklogs | None = None
) -> PartitionReport:
    """Each list has up to `limit` partitions. Give `backlogs` if they have been read already."""
    if backlogs is None:
        backlogs = PartitionBacklogs.total(read_backlogs(db, names, now).values())
    restricted, counts = _restricted_keys(db, names, now, limit), backlogs.by_key
    if not backlogs.has_all:
        keys = {*restricted, *_sampled_keys(db, names, limit), *_busiest_keys(counts, limit)}
        counts = counts | _count(db, names, sorted(keys), now)
    busiest = _busiest_keys(counts, limit)
    statuses = _statuses(db, names, sorted({*busiest, *restricted}), counts, now)
    return PartitionReport(
        [statuses[key] for key in busiest], [statuses[key] for key in restricted], backlogs.has_all_due
    )


def partition_status(
    db: Backend, names: Sequence[str], partition: PartitionId, now: datetime
) -> PartitionStatus:
    key = partition.key
    return _statuses(db, names, [key], _count(db, names, [key], now), now, partition)[key]


def _count(
    db: Backend, names: Sequence[str], keys: Sequence[int], now: datetime
) -> dict[int, PartitionBacklog]:
    parts = (PartitionBacklogs(count_partitions(db, name, keys, now)) for name in names)
    return PartitionBacklogs.total(parts).by_key


def _busiest_keys(counts: dict[int, PartitionBacklog], limit: int) -> list[int]:
    keys = [key for key, one in counts.items() if one.due]
    return sorted(keys, key=lambda key: (-counts[key].due.value, counts[key].first_at, key))[:limit]


def _restricted_keys(db: Backend, names: Sequence[str], now: datetime, limit: int) -> list[int]:
    states = holds.current_states(db, [names]).values_list("partition_key", flat=True)
    held = states.filter(holds.held(now)).order_by(
        F("breaker_open_until").asc(nulls_last=True), "paused", "-changed_at", "id"
    )
    if len(keys := list(held[:limit])) < limit:
        overridden = states.filter(holds.OVERRIDDEN).exclude(partition_key__in=keys).order_by("label", "id")
        keys += overridden[: limit - len(keys)]
    return keys


def _sampled_keys(db: Backend, names: Sequence[str], limit: int) -> list[int]:
    """A partition with a large part of the table is among the rows at even steps through the ids."""
    first = db.deliveries.aggregate(id=Min("id"))["id"] or 0
    last = db.deliveries.aggregate(id=Max("id"))["id"] or 0
    # The ids of an event's deliveries are neighbours, so a fixed step could miss a subscriber every time.
    step = (last - first) // _SAMPLED_IDS + 1
    ids = [start + (start * start // 7) % step for start in range(first, last + 1, step)]
    rows = db.deliveries.filter(id__in=ids, finished_at=None).values_list("subscriber", "partition_key")
    found = Counter(key for name, key in rows if name in names and key is not None)
    return [key for key, _ in found.most_common(limit)]


def _statuses(
    db: Backend,
    names: Sequence[str],
    keys: Sequence[int],
    counts: dict[int, PartitionBacklog],
    now: datetime,
    known: PartitionId | None = None,
) -> dict[int, PartitionStatus]:
    states = dict.fromkeys(keys, PartitionState()) | load_states(db, names, keys)
    ids = {key: known or PartitionId(key, state.label, state.tenant) for key, state in states.items()}
    ids |= partition_texts(db, names, [k for k in keys if ids[k].label is None and k != SHARED_PARTITION])
    return {key: _status(ids[key], states[key], counts.get(key), now) for key in keys}


def _status(
    partition: PartitionId, state: PartitionState, backlog: PartitionBacklog | None, now: datetime
) -> PartitionStatus:
    return PartitionStatus(
        key=partition.key,
        text=partition.label,
        tenant=partition.tenant,
        backlog=backlog.due if backlog else Count(),
        oldest_due_seconds=(now - backlog.first_at).total_seconds() if backlog and backlog.due else None,
        paused=state.paused,
        held_until=as_utc(state.held_until) if state.held_until and seconds_held(state, now) else None,
        open_breaker=describe_breaker(state, now),
        own_concurrency=state.own_concurrency,
        own_rate=state.own_rate,
    )
