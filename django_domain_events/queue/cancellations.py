"""Finds the stored events that were called off, for a subscriber that had no delivery of them to cancel."""

from collections.abc import Collection

from django.db.models import F

from django_domain_events.backends.base import Backend
from django_domain_events.queue.states import CANCELLED


def called_off(db: Backend, event_ids: Collection[int]) -> set[int]:
    """Those that were published with `after`, and all of whose deliveries were cancelled.

    Nothing says whether a cancel was meant for a subscriber that did not exist yet, so this is a guess.
    """
    timed = db.deliveries.filter(event_id__in=event_ids, event__available_at__gt=F("event__published_at"))
    if not (stopped := set(timed.filter(CANCELLED).values_list("event_id", flat=True).distinct())):
        return stopped
    return stopped.difference(timed.exclude(CANCELLED).values_list("event_id", flat=True).distinct())
