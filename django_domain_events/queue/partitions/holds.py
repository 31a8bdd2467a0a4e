"""Finds the partitions that may start nothing now, as conditions on their states."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from django.db.models import Exists, OuterRef, Q, QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.models.partitions import PartitionState

PAUSED = Q(paused=True)
#: A breaker stays open after its cooldown, until a probe has succeeded.
BREAKER_OPEN = Q(breaker_open_until__isnull=False)
OVERRIDDEN = Q(own_concurrency__isnull=False) | Q(own_rate__isnull=False)


def backing_off(now: datetime) -> Q:
    return Q(held_until__gt=now)


def held(now: datetime) -> Q:
    return PAUSED | BREAKER_OPEN | backing_off(now)


def out_of_turns(now: datetime) -> Q:
    """A claim may have taken the partition out of the turns although it has due deliveries."""
    return held(now) | Q(wake_at__gt=now)


def current_states(db: Backend, subscribers: Iterable[Sequence[str]]) -> QuerySet[PartitionState]:
    """One row for each partition that has a state. Each subscriber is given as all of its names."""
    subscribers, states = list(subscribers), PartitionState.objects.using(db.alias)
    rows = states.filter(subscriber__in=[name for names in subscribers for name in names])
    is_later = Q(revision__gt=OuterRef("revision")) | Q(revision=OuterRef("revision"), id__gt=OuterRef("id"))
    for names in subscribers:
        if len(names) > 1:
            later = states.filter(is_later, subscriber__in=names, partition_key=OuterRef("partition_key"))
            rows = rows.exclude(Exists(later), subscriber__in=names)
    return rows
