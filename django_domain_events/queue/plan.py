"""The planner: decides which deliveries an event gets, and the state in which each begins.

Publishing, replay and the test helpers all get their rows here. It writes nothing.
"""

from collections import Counter
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

from django.db import Error as DatabaseFault

from django_domain_events.backends.rows import NewDelivery, NewEvent, hash_in_tenant
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.models.delivery import OrderState, Status
from django_domain_events.queue.envelopes import EventRow, envelope_of
from django_domain_events.queue.partitions.ids import PartitionId, named_partition, tenant_partition
from django_domain_events.queue.policy import DeliveryPolicy, policy_for

_GROUPS_PER_STEP, _STEP_SECONDS = 100, 10


class Routing(NamedTuple):
    """Whether a subscriber wants one event, and under which key and in which partition."""

    wanted: bool = True
    key: UUID | None = None
    partition: PartitionId | None = None
    #: What `when` or a key function raised. The delivery is stored as failed, and a retry calls them again.
    error: Exception | None = None


_UNCONDITIONAL, _UNWANTED = Routing(), Routing(wanted=False)


def needs_payload(policy: DeliveryPolicy) -> bool:
    return policy.subscriber.when is not None or policy.key_of is not None or policy.partition_of is not None


def route_by_tenant(policy: DeliveryPolicy, tenant: str | None) -> Routing:
    """For a subscriber that needs no payload."""
    return Routing(partition=_tenants_partition(policy, tenant))


def route(policy: DeliveryPolicy, payload: Any, event: EventRow) -> Routing:
    """Run the subscriber's `when` and key functions. Raises what they raise."""
    tenant, make_envelope = event.tenant, partial(envelope_of, event)
    if not policy.subscriber.wants(payload, make_envelope):
        return _UNWANTED
    text = policy.key_of(payload, make_envelope) if policy.key_of else None
    key = None if text is None else hash_in_tenant(tenant, text)
    if policy.partition_of is None:
        return Routing(key=key, partition=_tenants_partition(policy, tenant))
    # Where there is a key option too, it is the same as `by`, and a function must not be called twice.
    label = text if policy.key_of else policy.partition_of(payload, make_envelope)
    return Routing(key=key, partition=None if label is None else named_partition(label))


def try_route(policy: DeliveryPolicy, payload: Any, event: EventRow) -> Routing:
    """Like `route`, but an error in the project's code fails only this delivery."""
    try:
        return route(policy, payload, event)
    except DatabaseFault:
        # The caller's transaction may be beyond use, and the caller must know.
        raise
    except Exception as error:
        return failed_routing(policy, error, event.tenant)


def failed_routing(policy: DeliveryPolicy, error: Exception, tenant: str | None) -> Routing:
    return Routing(partition=_tenants_partition(policy, tenant), error=error)


def _tenants_partition(policy: DeliveryPolicy, tenant: str | None) -> PartitionId | None:
    return tenant_partition(tenant) if tenant is not None and policy.partitions_by_tenant else None


def plan_delivery(
    policy: DeliveryPolicy, routing: Routing = _UNCONDITIONAL, *, wait: float = 0, position: int = 0
) -> NewDelivery:
    """`position` is the next free one in the event's sequence."""
    delivery = NewDelivery(policy.subscriber.name, wait)
    if routing.partition:
        delivery.partition_key, delivery.partition_label = routing.partition
    if routing.error:
        delivery.status, delivery.claimable, delivery.finished = Status.FAILED.value, False, True
    elif routing.key:
        delivery.key, delivery.order_state = routing.key, OrderState.QUEUED.value
    for gate in policy.gates:
        gate.plan(delivery, position)
    return delivery


def delay_seconds(policy: DeliveryPolicy, available_at: datetime) -> float:
    delay = policy.subscriber.delay
    return delay.seconds_from(available_at) if delay else 0.0


def pacing_seconds(policy: DeliveryPolicy, earlier: int) -> float:
    """How long a delivery waits when `earlier` others of its group came before it."""
    # A key's order goes by due time, so pacing would let later events overtake the group.
    if policy.keeps_order:
        return 0
    return earlier // (policy.subscriber.group_size * _GROUPS_PER_STEP) * _STEP_SECONDS


class GroupPlanner:
    """Plans the deliveries of events that share a name and are published together."""

    def __init__(self, name: str, available_at: datetime, *, pace: bool) -> None:
        self._routes = [(each, policy_for(each.subscriber)) for each in get_registry().routes(name)]
        self._available_at = available_at
        self._planned: Counter[str] | None = Counter() if pace else None
        #: What `when` and key functions raised, by the event's uuid and the subscriber's name.
        self.errors: dict[tuple[UUID, str], Exception] = {}

    def plan(self, event: NewEvent, outgoing: OutgoingEvent) -> list[NewDelivery]:
        deliveries, position = [], 0
        for each, policy in self._routes:
            name, routing = each.subscriber.name, _UNCONDITIONAL
            if needs_payload(policy):
                payload = outgoing.instance if each.as_instance else outgoing.data
                routing = try_route(policy, payload, event)
            elif event.tenant is not None:
                routing = route_by_tenant(policy, event.tenant)
            if not routing.wanted:
                continue
            if routing.error:
                self.errors[event.uuid, name] = routing.error
            wait = delay_seconds(policy, self._available_at)
            if self._planned is not None:
                wait += pacing_seconds(policy, self._planned[name])
                self._planned[name] += 1
            deliveries.append(plan_delivery(policy, routing, wait=wait, position=position))
            position += deliveries[-1].position is not None
        return deliveries
