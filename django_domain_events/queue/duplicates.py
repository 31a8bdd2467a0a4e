"""Finds the waiting deliveries that share an event name and a `dedupe_by` key, and merges them.

Call it under the subscriber's lock. Any number of groups take the same few statements.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple, TypeAlias
from uuid import UUID

from django.db.models import Count, Exists, OuterRef, Subquery

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import WAITING, OrderState
from django_domain_events.queue import transitions
from django_domain_events.queue.transitions import Survivor
from django_domain_events.timezones import as_utc

# A replaced delivery's reason begins so in every release. Groups find the replacement by it.
REPLACED_BY = "Replaced by the newer event "


class Duplicate(NamedTuple):
    """Sorts from the oldest event to the newest."""

    event_id: int
    id: int
    replaces: int
    first_due_at: datetime


Group: TypeAlias = list[Duplicate]


class Duplicates:
    def __init__(
        self, db: Backend, names: Sequence[str], key_source: int, now: datetime, *, keeps_order: bool
    ) -> None:
        self._db, self._names, self._now, self._keeps_order = db, names, now, keeps_order
        self._keyed = db.deliveries.filter(order_state__in=OrderState.values, subscriber__in=names)
        # A delivery that is partway through its steps, or that awaits `on_failure`, must come to its own end.
        unbegun = db.deliveries.filter(status__in=WAITING, steps=0, on_failure_state=None)
        self._replaceable = unbegun.filter(key_source=key_source, replaceable=True)

    def count_by_key(self, keys: Collection[UUID]) -> dict[UUID, int]:
        """The keys that have several deliveries, duplicates or not. It reads only the index."""
        counts = self._keyed.values_list("key").annotate(count=Count("*")).filter(count__gt=1)
        return {key: n for chunk in chunks(list(keys)) for key, n in counts.filter(key__in=chunk) if key}

    def groups(self, keys: Collection[UUID]) -> list[Group]:
        groups: defaultdict[tuple[UUID, str], Group] = defaultdict(list)
        rows = (self._keyed & self._replaceable).filter(key__in=keys, event__available_at__lte=self._now)
        for key, name, *fields in rows.values_list("key", "event__name", *Duplicate._fields) if keys else ():
            groups[key, _names_of(name)[0]].append(Duplicate._make(fields))
        return list(groups.values())

    def latest_of(self, id: int, key: UUID, count: int) -> tuple[Group, bool]:
        """About `count` from the end of one delivery's group, and whether those are all of it."""
        name = self._db.deliveries.values_list("event__name", flat=True).get(id=id)
        events = self._db.events.filter(
            id=OuterRef("event_id"), name__in=_names_of(name), available_at__lte=self._now
        )
        # With a join, or with several names or states in one query, the database would sort the whole key.
        rows = self._replaceable.alias(found=Subquery(events.values("id"))).filter(
            key=key, found__isnull=False
        )
        latest = rows.order_by("-first_due_at", "-id").values_list(*Duplicate._fields)
        parts = [
            list(latest.filter(subscriber=name, order_state=state)[:count])
            for name in self._names
            for state in OrderState
        ]
        return [Duplicate._make(row) for part in parts for row in part], all(len(p) < count for p in parts)

    def merge(self, groups: Sequence[Group]) -> set[int]:
        """Replace each group by its newest delivery. Returns the ids of all that have changed."""
        merged = self._discard_older(groups)
        overtaking = self._overtaking([group[-1] for group in merged])
        survivors = []
        for group in merged:
            newest = group[-1]
            first_due_at = due_at = as_utc(newest.first_due_at)
            if newest.id not in overtaking:
                # The newest is due now, and takes the oldest duplicate's place among the due deliveries.
                first_due_at = min(self._now, first_due_at)
                due_at = min(as_utc(row.first_due_at) for row in group)
            survivors.append(Survivor(newest.id, _replaced(group), first_due_at, due_at))
        transitions.take_place_of_duplicates(self._db, survivors)
        return {row.id for group in merged for row in group}

    def merge_part(self, part: Group, *, due_id: int) -> set[int]:
        """`merge` for a part of a group. It leaves the earliest and the due one, so that claims come back."""
        later = sorted(part, key=lambda row: (as_utc(row.first_due_at), row.id))[1:]
        for group in self._discard_older([[row for row in later if row.id != due_id]]):
            transitions.count_duplicates(self._db, group[-1].id, _replaced(group))
            return {row.id for row in group}
        return set()

    def _discard_older(self, groups: Sequence[Group]) -> list[Group]:
        """Returns the groups that have lost any, oldest first, without the rows that others have locked."""
        db, locked = self._db, set[int]()
        for chunk in chunks([row.id for group in groups if len(group) > 1 for row in group]):
            locked.update(transitions.lock(db.deliveries.filter(id__in=chunk, status__in=WAITING)))
        groups = [sorted(row for row in group if row.id in locked) for group in groups]
        if not (merged := [group for group in groups if len(group) > 1]):
            return []
        newest = db.events.filter(id__in=[group[-1].event_id for group in merged])
        reasons = {id: f"{REPLACED_BY}{uuid}." for id, uuid in newest.values_list("id", "uuid")}
        transitions.discard_each(
            db, {row.id: reasons[last.event_id] for *older, last in merged for row in older}
        )
        return merged

    def _overtaking(self, rows: Sequence[Duplicate]) -> set[int]:
        """A key's order goes by first due time. So these, coming due now, would pass an earlier delivery."""
        early = [row.id for row in rows if as_utc(row.first_due_at) > self._now]
        if not (self._keeps_order and early):
            return set()
        between = self._keyed.filter(
            key=OuterRef("key"), first_due_at__gte=self._now, first_due_at__lte=OuterRef("first_due_at")
        ).exclude(id=OuterRef("id"))
        return set(self._db.deliveries.filter(Exists(between), id__in=early).values_list("id", flat=True))


def replacement_named_in(reason: str) -> UUID | None:
    """The event whose delivery has replaced the one that was discarded with this reason, if any has."""
    try:
        return UUID(reason.removeprefix(REPLACED_BY).rstrip(".")) if reason.startswith(REPLACED_BY) else None
    except ValueError:
        return None


def _replaced(group: Group) -> int:
    """How many deliveries the survivor of this group stands for."""
    return sum(row.replaces + 1 for row in group) - 1


def _names_of(event_name: str) -> Sequence[str]:
    """Today's name first, and then the aliases."""
    declared = get_registry().event_type(event_name)
    return declared.names if declared else [event_name]
