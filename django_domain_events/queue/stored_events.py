"""Plans and adds a subscriber's deliveries for stored events, as in a replay or a backfill."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from datetime import datetime
from typing import Any, NamedTuple

from django.db import Error as DatabaseFault
from django.db import transaction
from django.db.models import Max

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.envelopes import STORED_COLUMNS, StoredEvent, as_published
from django_domain_events.queue.plan import Routing
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.queue.unrouted import Unrouted, record_unrouted

_PAYLOADS_AT_ONCE = 100


class Addition(NamedTuple):
    event_id: int
    routing: Routing
    due_at: datetime
    replayed: bool


def route_stored(
    db: Backend,
    policy: DeliveryPolicy,
    tenants: Mapping[int, str | None],
    target: str = "",
    *,
    survives_queries: bool = False,
) -> Iterator[tuple[int, Routing]]:
    """Run the subscriber's `when` and key for these events, given as the tenant of each id, in that order.

    The project's functions may be slow, so call this before anything is locked. A database error in one is
    raised, unless `survives_queries` makes it fail only that delivery.
    """
    if not plan.needs_payload(policy):
        yield from ((id, plan.route_by_key(policy, tenant, target)) for id, tenant in tenants.items())
        return
    for chunk in chunks(list(tenants), _PAYLOADS_AT_ONCE):
        rows = db.events.filter(id__in=chunk).order_by("id")
        for id, data, version, *columns in rows.values_list("id", "data", "version", *STORED_COLUMNS):
            event = StoredEvent(*columns)
            try:
                with ExitStack() as stack:
                    if survives_queries and db.connection.in_atomic_block:
                        stack.enter_context(transaction.atomic(db.alias))
                    routing = _route_one(policy, data, version, event, target)
            except DatabaseFault as error:
                if not survives_queries:
                    raise
                routing = plan.failed_routing(policy, error, event.tenant, target)
            yield id, routing


def _route_one(policy: DeliveryPolicy, data: Any, version: int, event: StoredEvent, target: str) -> Routing:
    route = get_registry().route(policy.subscriber, event.name)
    assert route is not None
    with ExitStack() as stack:
        try:
            stack.enter_context(as_published(event))
            payload = route.read(data, version)
        except Exception as error:
            return plan.failed_routing(policy, error, event.tenant, target)
        return plan.try_route(policy, payload, event, target)


def add_deliveries(
    db: Backend, policy: DeliveryPolicy, additions: list[Addition], now: datetime
) -> list[Unrouted]:
    """Add a delivery to each of these locked events. A sequential one comes last in its event's sequence."""
    name = policy.subscriber.name
    siblings = db.deliveries.filter(event_id__in=[each.event_id for each in additions])
    # PostgreSQL may read the whole table for this, so only a subscriber that needs the positions asks.
    in_sequence = siblings.exclude(position=None) if policy.is_sequential else siblings.none()
    last_positions = dict(in_sequence.values_list("event_id").annotate(Max("position")))
    rows = [
        (id, plan.plan_delivery(policy, routing, position=last_positions.get(id, -1) + 1, replayed=old), at)
        for id, routing, at, old in additions
    ]
    transitions.insert_deliveries(db, rows, now)
    if any(delivery.position for _, delivery, _ in rows):
        # A delivery at the end of a sequence starts blocked. If the earlier ones are done already, no
        # completion will unblock it, so do that now.
        transitions.unblock_successors(
            db, list(siblings.filter(subscriber=name).values_list("id", flat=True))
        )
    return [
        record_unrouted(db, each.event_id, name, each.routing.error, now)
        for each in additions
        if each.routing.error
    ]
