"""Tells events that a subscriber was never offered from those that it declined or that were cancelled."""

from collections.abc import Collection, Sequence

from django.db.models import OuterRef, QuerySet, TextField, Value
from django.db.models.functions import Concat

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.backfills import subscriber_tag
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models import Event


def never_offered(db: Backend, subscriber: Subscriber) -> QuerySet[Event]:
    """The events, of any name, that are not erased, have no delivery for it, and are not marked for it."""
    own = db.deliveries.filter(event_id=OuterRef("id"), subscriber__in=subscriber.names)
    # A subquery with a limit is looked up for each event. For NOT EXISTS, a planner may read the table.
    events = db.events.alias(own=own.values("id")[:1]).filter(own__isnull=True, erased_at=None)
    for name in subscriber.names:
        events = events.exclude(not_for__contains=subscriber_tag(name))
    return events


def exclude(db: Backend, subscriber: Subscriber, event_ids: Collection[int]) -> None:
    """Mark events, so that no backfill gives them to the subscriber."""
    tag = Value(subscriber_tag(subscriber.name))
    db.events.filter(id__in=event_ids).update(not_for=Concat("not_for", tag, output_field=TextField()))


def exclude_cancelled(db: Backend, subscriber: Subscriber, event_ids: Sequence[int]) -> bool:
    """For `cancel`: what is still to be backfilled must never be added. Returns whether there was any."""
    events = never_offered(db, subscriber).filter(id__in=event_ids).values_list("id", "name")
    missed = [id for id, name in events if get_registry().route(subscriber, name)]
    exclude(db, subscriber, missed)
    return bool(missed)
