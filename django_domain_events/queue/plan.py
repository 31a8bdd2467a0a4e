"""The planner: decides which deliveries an event gets, and the state in which each begins.

Publishing, replay and the test helpers all get their rows here. It writes nothing.
"""

from collections import Counter
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

from django.db import Error as DatabaseFault

from django_domain_events.backends.rows import NewDelivery, NewEvent, hash_in_target
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.outgoing import OutgoingEvent
from django_domain_events.declarations.subscribers.backfills import subscriber_tag
from django_domain_events.models.delivery import OrderState, Status
from django_domain_events.queue.envelopes import EventRow, envelope_of
from django_domain_events.queue.partitions.ids import (
    PartitionId,
    expansions_partition,
    named_partition,
    target_partition,
    tenant_partition,
)
from django_domain_events.queue.policy import DeliveryPolicy, policy_for

_GROUPS_PER_STEP, _STEP_SECONDS = 100, 10


class Routing(NamedTuple):
    """Whether a subscriber wants one event, and under which key and in which partition."""

    wanted: bool = True
    key: UUID | None = None
    partition: PartitionId | None = None
    #: What `when` or a key function raised. The delivery is stored as failed, and a retry calls them again.
    error: Exception | None = None
    target: str = ""


_UNCONDITIONAL, _UNWANTED = Routing(), Routing(wanted=False)


def needs_payload(policy: DeliveryPolicy) -> bool:
    return policy.subscriber.when is not None or policy.key_of is not None or policy.partition_of is not None


def route(policy: DeliveryPolicy, payload: Any, event: EventRow, target: str = "") -> Routing:
    """Run the subscriber's `when` and key functions. Raises what they raise."""
    # `when` decides for the event as a whole.
    if not policy.subscriber.wants(payload, partial(envelope_of, event)):
        return _UNWANTED
    return route_by_key(policy, event.tenant, target, take_key(policy, payload, event, target))


def take_key(policy: DeliveryPolicy, payload: Any, event: EventRow, target: str) -> str | None:
    """The value of `ordered_by`, `dedupe_by` or `by`. Where several are set, they are the same function."""
    key_of = policy.key_of or (None if policy.is_expansion(target) else policy.partition_of)
    return key_of(payload, partial(envelope_of, event, target)) if key_of else None


def route_by_key(
    policy: DeliveryPolicy, tenant: str | None, target: str = "", text: str | None = None
) -> Routing:
    """`text` is what `take_key` gave. A subscriber that needs no payload has none."""
    key = hash_in_target(tenant, target, text) if policy.key_of and text is not None else None
    return Routing(key=key, partition=_partition(policy, tenant, target, text), target=target)


def try_route(policy: DeliveryPolicy, payload: Any, event: EventRow, target: str = "") -> Routing:
    """Like `route`, but an error in the project's code fails only this delivery."""
    try:
        return route(policy, payload, event, target)
    except DatabaseFault:
        # The caller's transaction may be beyond use, and the caller must know.
        raise
    except Exception as error:
        return failed_routing(policy, error, event.tenant, target)


def failed_routing(policy: DeliveryPolicy, error: Exception, tenant: str | None, target: str = "") -> Routing:
    return route_by_key(policy, tenant, target)._replace(error=error)


def _partition(
    policy: DeliveryPolicy, tenant: str | None, target: str, text: str | None
) -> PartitionId | None:
    if not (policy.partitions_by_tenant or policy.partition_of):
        return None
    if policy.is_expansion(target):
        return expansions_partition(tenant)
    if policy.partition_of:
        return None if text is None else named_partition(text)
    if target:
        return target_partition(tenant, target)
    return None if tenant is None else tenant_partition(tenant)


def plan_delivery(
    policy: DeliveryPolicy,
    routing: Routing = _UNCONDITIONAL,
    *,
    wait: float = 0,
    position: int = 0,
    replayed: bool = False,
) -> NewDelivery:
    """`position` is the next free one in the event's sequence. `replayed` becomes `context.replayed`."""
    delivery = NewDelivery(policy.subscriber.name, wait, target=routing.target, replayed=replayed)
    if routing.partition:
        delivery.partition_key, delivery.partition_label, _ = routing.partition
    if routing.error:
        delivery.status, delivery.claimable, delivery.finished = Status.FAILED.value, False, True
    elif routing.key:
        delivery.key, delivery.order_state = routing.key, OrderState.QUEUED.value
    for gate in policy.gates:
        gate.plan(delivery, position)
    if delivery.replaceable and policy.is_expansion(routing.target):
        # A newer event of the same key may have other targets.
        delivery.replaceable = False
    return delivery


def delay_seconds(policy: DeliveryPolicy, available_at: datetime, *, of_target: bool = False) -> float:
    delay = policy.subscriber.delay
    if delay is None or (policy.delays_targets and not of_target):
        return 0.0
    return delay.seconds_from(available_at)


def end_of_delay(policy: DeliveryPolicy, available_at: datetime, *, of_target: bool = False) -> datetime:
    """When a stored event's delivery would have come due, had its publisher added it."""
    return available_at + timedelta(seconds=delay_seconds(policy, available_at, of_target=of_target))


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
        """Also sets the event's `not_for`."""
        deliveries, position = [], 0
        for each, policy in self._routes:
            name, routing = each.subscriber.name, _UNCONDITIONAL
            if needs_payload(policy):
                payload = outgoing.instance if each.as_instance else outgoing.data
                routing = try_route(policy, payload, event)
            elif event.tenant is not None or policy.has_targets:
                routing = route_by_key(policy, event.tenant)
            if not routing.wanted:
                if each.subscriber.backfill is not None:
                    # With no delivery and no mark, the event would look as if it had never been offered.
                    event.not_for = (event.not_for or "") + subscriber_tag(name)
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
