"""Gives one partition other limits than its subscriber declares."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.conf import must_be, read_count
from django_domain_events.declarations.subscribers.rates import read_rate
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.partitions import PartitionState
from django_domain_events.operations.partition_changes import changing_partition
from django_domain_events.operations.partition_names import (
    OMITTED,
    Omitted,
    check_can_be_limited,
    chosen_partition,
)
from django_domain_events.operations.selection import SubscriberOrName, subscriber_names
from django_domain_events.queue.partitions.ids import PartitionId
from django_domain_events.queue.partitions.states import load_states

#: New values for a PartitionState's `own_concurrency` and `own_rate`.
Overrides: TypeAlias = Mapping[str, int | str | None]

_MOST_CONCURRENCY, _LONGEST_RATE = 1_000_000, 100


class InvalidLimit(DomainEventsError, ValueError):
    pass


def set_limits(
    subscriber: SubscriberOrName,
    partition: object,
    *,
    tenant: object = OMITTED,
    concurrency: int | Omitted | None = OMITTED,
    rate: str | Omitted | None = OMITTED,
    using: str | None = None,
) -> int:
    """Replace the limits of one partition, on all managers. `tenant` is that of a target.

    A limit that is left out stays as it is, and None restores the declared one. Returns 0 if nothing changed.
    Raises DomainEventsError for a bad limit, an unknown subscriber, or a partition that it cannot have.
    """
    overrides = read_overrides(concurrency, rate)
    db = database(using)
    names = subscriber_names(db, subscriber)
    chosen = chosen_partition(names[0], partition, tenant)
    assert chosen is not None
    return int(override_limits(db, names, chosen, overrides))


def read_overrides(concurrency: object, rate: object) -> Overrides:
    """Raises InvalidLimit."""
    overrides: dict[str, int | str | None] = {}
    try:
        if concurrency is not OMITTED:
            overrides["own_concurrency"] = None if concurrency is None else _read_concurrency(concurrency)
        if rate is not OMITTED:
            overrides["own_rate"] = None if rate is None else _read_rate_text(rate)
    except ValueError as error:
        raise InvalidLimit(str(error)) from None
    if not overrides:
        raise InvalidLimit("Give a concurrency, a rate or both.")
    return overrides


@reruns_after_deadlock
def override_limits(db: Backend, names: Sequence[str], partition: PartitionId, overrides: Overrides) -> bool:
    """Returns whether that changed anything."""
    _check_overrides(db, names, partition, overrides)
    with changing_partition(db, names, partition) as usage:
        if has_changed := _differs(usage.state, overrides):
            # The backlog that the old limit caused must not count as overdue at once.
            usage.set_usage(**overrides, resumed_at=usage.now)
    return has_changed


def would_override(db: Backend, names: Sequence[str], partition: PartitionId, overrides: Overrides) -> bool:
    """What `override_limits` would return or raise."""
    _check_overrides(db, names, partition, overrides)
    return _differs(load_states(db, names, [partition.key]).get(partition.key, PartitionState()), overrides)


def _differs(state: PartitionState, overrides: Overrides) -> bool:
    return any(getattr(state, name) != value for name, value in overrides.items())


def _check_overrides(db: Backend, names: Sequence[str], partition: PartitionId, overrides: Overrides) -> None:
    """Raises DomainEventsError. An override outlives the options, so it can always be removed."""
    if any(overrides.values()) or not load_states(db, names, [partition.key]):
        check_can_be_limited(names[0], partition)


def _read_concurrency(value: object) -> int:
    if (count := read_count(value, "concurrency")) > _MOST_CONCURRENCY:
        raise must_be("concurrency", f"at most {_MOST_CONCURRENCY:,}", value)
    return count


def _read_rate_text(value: object) -> str:
    read_rate(value, "rate")
    if len(text := " ".join(str(value).lower().split())) > _LONGEST_RATE:
        raise must_be("rate", f"at most {_LONGEST_RATE} characters long", value)
    return text
