"""Finds the events that a rebuild can use, and the signs that others are gone.

A purge keeps no record of what it deletes, so those signs are indirect.
"""

import math
from collections.abc import Collection
from datetime import timedelta

from django.db.migrations.recorder import MigrationRecorder
from django.db.models import Min, Sum

from django_domain_events.backends.base import Backend
from django_domain_events.backends.distinct import distinct_values
from django_domain_events.backends.rows import EVENTS
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import compile_patterns
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.bookkeeping import SubscriberStats
from django_domain_events.models.event import KEEP_FOR_EVER, EventQuerySet
from django_domain_events.queue.backfill.starting import newest_event_id
from django_domain_events.text import as_label
from django_domain_events.timezones import as_utc


def kept_events(db: Backend, subscriber: Subscriber) -> EventQuerySet:
    """The events that the subscriber takes, without those that are published from now on."""
    return db.events.filter(name__in=_stored_names(db, subscriber), id__lte=newest_event_id(db))


def why_history_may_be_gone(db: Backend, subscriber: Subscriber) -> str | None:
    seconds, name = min(_retentions(db, subscriber), default=(math.inf, ""))
    if seconds <= _seconds_in_use(db):
        kept = str(timedelta(seconds=seconds)).removesuffix(", 0:00:00")
        return f"{as_label(name)} is kept for {kept}, and this database has had events for longer"
    if _has_lost_deliveries(db, subscriber):
        return "it has handled events that are no longer stored"
    return None


def _stored_names(db: Backend, subscriber: Subscriber) -> list[str]:
    return sorted(
        name for name in distinct_values(db, EVENTS, "name") if get_registry().route(subscriber, name)
    )


def _retentions(db: Backend, subscriber: Subscriber) -> Collection[tuple[float, str]]:
    """(seconds, name) for the subscriber's events: as they are declared, and as they were published."""
    registry, setting = get_registry(), get_settings().retention
    default = math.inf if setting is None else setting
    declared = [each for each in registry.event_types if registry.route(subscriber, each.name)]
    own: list[tuple[float | None, str]] = [(each.retention, each.name) for each in declared]
    stored = db.events.filter(name__in=_stored_names(db, subscriber)).exclude(retention=KEEP_FOR_EVER)
    own += stored.values_list("retention", "name").distinct()
    # If all the events of an undeclared name are gone, only the subscription still names them.
    known = [name for each in declared for name in each.names]
    own += [(None, one) for one in subscriber.patterns if not any(map(compile_patterns([one]).match, known))]
    return [(default if seconds is None else seconds, name) for seconds, name in own]


def _seconds_in_use(db: Backend) -> float:
    """No event that was ever stored here is older than this."""
    now, recorder = db.now(), MigrationRecorder(db.connection)
    starts = [db.events.aggregate(first=Min("published_at"))["first"]]
    if recorder.has_table():
        starts += recorder.migration_qs.filter(app="domain_events").values_list("applied", flat=True)
    return max(0.0, *((now - as_utc(start or now)).total_seconds() for start in starts))


def _has_lost_deliveries(db: Backend, subscriber: Subscriber) -> bool:
    """This also notices a purge under a retention that has been made longer since.

    Each success uses an attempt of a delivery, and only the statistics outlive that delivery.
    """
    if subscriber.targets:
        # An earlier rebuild may have deleted the targets' deliveries.
        return False
    stats = SubscriberStats.objects.using(db.alias).filter(span=SubscriberStats.ALL_TIME)
    # Read first, so that a success in between cannot look like a loss.
    successes = stats.filter(subscriber__in=subscriber.names).aggregate(all=Sum("succeeded"))["all"] or 0
    own = db.deliveries.filter(subscriber__in=subscriber.names)
    return bool(successes > (own.aggregate(all=Sum("attempts"))["all"] or 0))
