"""Finds which deliveries hold back which, within one ordering key or one event's sequence."""

from django.db.models import Exists, OuterRef, Q

from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import DONE, Delivery, DeliveryQuerySet, OrderState, Status
from django_domain_events.operations.reach import reachable_deliveries
from django_domain_events.queue import order
from django_domain_events.queue.policy import policy_for


def behind(head: Delivery) -> DeliveryQuerySet:
    """The deliveries that cannot start until this one succeeds or is discarded."""
    rows = reachable_deliveries()
    if head.position is not None and head.status not in DONE:
        return rows.filter(event_id=head.event_id, position__gt=head.position).exclude(status__in=DONE)
    if (
        head.key
        and (head.order_state == OrderState.HOLDING or head.status == Status.FAILED)
        and _keeps_order(head.subscriber)
        # A released follower is marked as HOLDING too, so check that this is the head.
        and ahead_of(head) is None
    ):
        return rows.filter(
            order_state__in=OrderState.values,
            subscriber__in=get_registry().names_of(head.subscriber),
            key=head.key,
        ).exclude(pk=head.pk)
    return rows.none()


def ahead_of(delivery: Delivery) -> Delivery | None:
    """The delivery that must succeed or be discarded before this one starts."""
    db = database()
    if delivery.status in DONE:
        return None
    if delivery.position is not None:
        earlier = reachable_deliveries(db).filter(event_id=delivery.event_id, position__lt=delivery.position)
        return earlier.exclude(status__in=DONE).order_by("position").first()
    if delivery.key and _keeps_order(delivery.subscriber):
        head = order.heads(db, get_registry().names_of(delivery.subscriber), [delivery.pk]).get(delivery.key)
        if head and head.id != delivery.pk:
            return reachable_deliveries(db).filter(id=head.id).first()
    return None


def holds_back_others() -> Q:
    """True for a delivery at the head of a key or a sequence, if others are blocked behind it."""
    blocked = Delivery.objects.filter(order_state=OrderState.BLOCKED)
    same_key = (
        Delivery.objects.all()._blocked().filter(subscriber=OuterRef("subscriber"), key=OuterRef("key"))
    )
    in_sequence = blocked.filter(event_id=OuterRef("event_id"), position__gt=OuterRef("position"))
    # When a key option changes, a failed delivery gets a new key. It holds that key although it never started
    # under it, so it is not marked HOLDING.
    has_its_turn = Q(due_at__isnull=False) | Q(ready_at__isnull=False)
    holds_key = Q(has_its_turn, order_state=OrderState.HOLDING) | Q(status=Status.FAILED)
    is_unblocked = Q(position__isnull=False) & ~Q(order_state=OrderState.BLOCKED)
    return Q(Exists(same_key), holds_key) | Q(Exists(in_sequence), is_unblocked)


def _keeps_order(subscriber: str) -> bool:
    """Whether this subscriber's keys hold deliveries back. A key that only serves `dedupe_by` does not."""
    known = get_registry().subscriber(subscriber)
    return known is None or policy_for(known).keeps_order
