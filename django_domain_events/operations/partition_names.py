"""Reads the `partition=` and `tenant=` arguments of operations."""

from enum import Enum
from typing import Final

from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.keys import key_text
from django_domain_events.declarations.subscribers.targets import target_text
from django_domain_events.exceptions import DomainEventsError, InvalidEvent
from django_domain_events.models.partitions import SHARED_PARTITION
from django_domain_events.queue.partitions.ids import (
    PartitionId,
    expansions_partition,
    is_for_expansions,
    named_partition,
    target_partition,
)
from django_domain_events.queue.policy import policy_for
from django_domain_events.tenancy import current_tenant, tenant_text, unwrapped


class Omitted(Enum):
    """The default of an argument for which None has a meaning of its own."""

    ARGUMENT = "omitted"

    def __repr__(self) -> str:
        return "<omitted>"


OMITTED: Final = Omitted.ARGUMENT
SHARED = PartitionId(SHARED_PARTITION, None)


def chosen_partition(subscriber: str, partition: object, tenant: object) -> PartitionId | None:
    """None if both arguments were left out, which means the whole subscriber."""
    if has_targets(subscriber):
        if partition is OMITTED:
            return None if tenant is OMITTED else expansions_partition(tenant_text(tenant))
        if is_partitioned_by_target(subscriber):
            tenant = current_tenant() if tenant is OMITTED else tenant_text(tenant)
            return target_partition(tenant, target_text(partition))
    if tenant is OMITTED:
        return None if partition is OMITTED else read_partition(subscriber, partition)
    if partition is not OMITTED:
        raise DomainEventsError(
            "Give a partition or a tenant, not both. A tenant's deliveries are one partition, "
            "and a partition that `by` names spans all tenants."
        )
    if is_partitioned_by_key(subscriber):
        raise DomainEventsError(
            f"The partitions of {subscriber} are the values of its `by`, and each spans all tenants. "
            "Give a partition, not a tenant."
        )
    return _identify(tenant_text(tenant))


def read_partition(subscriber: str, value: object) -> PartitionId:
    """The partition into which a publish puts a delivery with this tenant or key. None is the shared one."""
    if not is_partitioned_by_key(subscriber):
        return _identify(tenant_text(value, "partition"))
    try:
        return _identify(key_text(unwrapped(value)))
    except InvalidEvent:
        raise InvalidEvent("partition is an unsaved model instance. Save it first.") from None


def has_targets(subscriber: str) -> bool:
    known = get_registry().subscriber(subscriber)
    return known is not None and policy_for(known).has_targets


def is_partitioned_by_target(subscriber: str) -> bool:
    return has_targets(subscriber) and not is_partitioned_by_key(subscriber)


def is_partitioned_by_key(subscriber: str) -> bool:
    known = get_registry().subscriber(subscriber)
    return known is not None and policy_for(known).partition_of is not None


def declares_partitions(subscriber: str) -> bool:
    known = get_registry().subscriber(subscriber)
    return (
        is_partitioned_by_key(subscriber)
        or has_targets(subscriber)
        or bool(known and policy_for(known).partition_limits.are_declared)
    )


def check_can_be_restricted(subscriber: str, partition: PartitionId) -> None:
    """Raises DomainEventsError if no claim would ever look at this partition's pause or limits."""
    if (known := get_registry().subscriber(subscriber)) is None:
        return
    if known.partition is None:
        raise DomainEventsError(
            f"{subscriber} has partition=False, so it has no partitions. Act on the whole subscriber."
        )
    # Only declared limits make every claim go through the partitions' gates.
    if partition.key == SHARED_PARTITION and not policy_for(known).partition_limits.are_declared:
        raise DomainEventsError(
            f"The deliveries of {subscriber} that have no tenant or key share a partition, which can be "
            "paused or limited only if Partition(...) declares a concurrency, a rate or a breaker."
        )


def check_can_be_limited(subscriber: str, partition: PartitionId) -> None:
    check_can_be_restricted(subscriber, partition)
    if is_for_expansions(partition.key):
        raise DomainEventsError(
            f"The limits of {subscriber} apply to each of its targets. Give a target as the partition."
        )


def can_be_restricted(subscriber: str, partition: PartitionId) -> bool:
    try:
        check_can_be_restricted(subscriber, partition)
    except DomainEventsError:
        return False
    return True


def _identify(text: str | None) -> PartitionId:
    return SHARED if text is None else named_partition(text)
