"""Writes a group's `then` event, and deletes the group, in one transaction.

It runs none of the project's code, so no group can hold up another. A delivery whose subscriber has `when` or
a key is stored unrouted, and that subscriber's worker calls those functions. Until then, the key that the
publisher has found keeps the delivery's place in the order.
"""

import json
from collections import Counter
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import msgspec
from django.db.models import TextField
from django.db.models.functions import Cast

from django_domain_events.backends.base import Backend
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.backends.rows import NewDelivery, NewEvent, hash_key
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Event
from django_domain_events.models.delivery import Status
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.groups.progress import members_of
from django_domain_events.queue.policy import policy_for

_COUNTED = (Status.SUCCEEDED.value, Status.FAILED.value, Status.DISCARDED.value)
_INHERITED = ("correlation_id", "published_by", "chain_depth", "context_key")


@reruns_after_deadlock
def close(db: Backend, group: OpenGroup, counts: Counter[str]) -> Event | None:
    """Returns the event, or None if someone else has closed the group, or has locked it and may erase it."""
    with db.writing():
        # A member before the group, as in an erase.
        if (origin := _lock_origin(db, group)) is None:
            return None
        locked = OpenGroup.objects.using(db.alias).filter(id=group.id).select_for_update(skip_locked=True)
        if (row := locked.values_list(Cast("data", TextField()), "subscribers").first()) is None:
            return None
        data, subscribers = row
        db.delete_rows(OpenGroup._meta.db_table, [group.id])
        new = NewEvent(
            uuid=group.uuid,
            name=group.name,
            version=group.version,
            data=msgspec.Raw(data or "null"),
            subject=group.subject,
            tenant=group.tenant,
            retention=group.retention,
            deliveries=[],
            **origin,
        )
        [(id, now, _)] = transitions.insert_events(db, [new])
        planned = _plan(group, subscribers, now)
        transitions.insert_deliveries(
            db, [(id, one, now + timedelta(seconds=one.wait)) for one in planned], now
        )
        store_counts(db, id, counts)
        event = db.events.get(id=id)
    event.created = True
    return event


def store_counts(db: Backend, event_id: int, counts: Counter[str]) -> None:
    db.events.filter(id=event_id).update(group_counts=json.dumps({name: counts[name] for name in _COUNTED}))


def _lock_origin(db: Backend, group: OpenGroup) -> dict[str, Any] | None:
    """What the event takes from the last member, which is its cause. None while that member is locked.

    The group keeps no copy of the metadata, so what an erase has taken from the members cannot come back.
    """
    last = members_of(db, group).order_by("-id").values_list("id", flat=True).first()
    if last is None:
        # The first release's purge does not keep members.
        context_key = None if group.tenant is None else hash_key(group.tenant)
        return {"metadata": msgspec.Raw("{}"), "correlation_id": group.uuid, "context_key": context_key}
    locked = db.events.filter(id=last).select_for_update(skip_locked=True)
    if (row := locked.values_list("uuid", Cast("metadata", TextField()), *_INHERITED).first()) is None:
        return None
    uuid, metadata, *inherited = row
    return dict(zip(_INHERITED, inherited, strict=True), causation_id=uuid, metadata=msgspec.Raw(metadata))


def _plan(group: OpenGroup, known_to_publisher: dict[str, Any], now: datetime) -> list[NewDelivery]:
    deliveries, position, names = [], 0, set[str]()
    for route in get_registry().routes(group.name):
        policy = policy_for(route.subscriber)
        routing, wait = plan.route_by_key(policy, group.tenant), plan.delay_seconds(policy, now)
        for key_source, key in filter(None, map(known_to_publisher.get, route.subscriber.names)):
            if key_source == policy.key_source:
                routing = routing._replace(key=UUID(key))
        delivery = plan.plan_delivery(policy, routing, wait=wait, position=position)
        if plan.needs_payload(policy):
            # Nobody has called `when` yet. It may be false, so this delivery must not replace a duplicate.
            delivery.unrouted, delivery.replaceable = True, False
        deliveries.append(delivery)
        position += delivery.position is not None
        names.update(route.subscriber.names)
    # During a deploy, the publisher may have had subscribers that this process does not have yet.
    return deliveries + [NewDelivery(name, unrouted=True) for name in known_to_publisher if name not in names]
