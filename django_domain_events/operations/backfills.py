"""Says how far backfills have got, and forgets those that nothing will finish."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.db.models import QuerySet, TextChoices
from django.utils.translation import gettext_lazy as _

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.backfill import Backfill
from django_domain_events.operations.selection import SubscriberOrName, subscriber_names
from django_domain_events.queue.backfill.coverage import covered
from django_domain_events.queue.backfill.starting import note_history_changed
from django_domain_events.timezones import as_utc

# A manager that follows a backfill says so about once a minute.
_STALLED_AFTER = timedelta(minutes=5)


class State(TextChoices):
    NOT_STARTED = "not_started", _("not started")
    HISTORY = "history", _("reading history")
    FOLLOWING = "following", _("following new events")
    STALLED = "stalled", _("stalled")
    ABANDONED = "abandoned", _("not in the code")


@dataclass(frozen=True)
class BackfillStatus:
    subscriber: str
    state: State
    #: How much of the history has been read, from 0 to 100. What was read may still wait as deliveries.
    percent: int = 0
    started_at: datetime | None = None
    #: How far back the history goes. None for all of it.
    since: datetime | None = None
    #: The names and patterns that this code no longer backfills. Their events are kept from the purge.
    abandoned: tuple[str, ...] = ()


def forget_backfill(db: Backend, subscriber: SubscriberOrName, *, force: bool = False) -> int:
    """Stop keeping events for the names that this code no longer backfills for a subscriber.

    `force` forgets all of the subscriber's backfill, which then starts again as the code declares it.
    Returns the number of names. Raises DomainEventsError for an unknown subscriber.
    """
    with db.writing():
        note_history_changed(db, subscriber_names(db, subscriber))
        return forgettable(db, subscriber, force=force).delete()[0]


def forgettable(db: Backend, subscriber: SubscriberOrName, *, force: bool) -> QuerySet[Backfill]:
    names = subscriber_names(db, subscriber)
    rows = Backfill.objects.using(db.alias).filter(subscriber__in=names)
    followed = [] if force else covered(rows, _declared_patterns(names[0]))
    return rows.exclude(id__in=[row.id for row in followed])


def backfill_statuses(db: Backend, now: datetime, *, any_stored: bool) -> dict[str, BackfillStatus]:
    """By the subscriber's current name."""
    registry, rows = get_registry(), defaultdict[str, list[Backfill]](list)
    for row in Backfill.objects.using(db.alias) if any_stored else ():
        rows[registry.names_of(row.subscriber)[0]].append(row)
    declared = {one.name for one in registry.subscribers if one.backfill is not None}
    return {name: _status(name, rows[name], now) for name in sorted(declared.union(rows))}


def _status(name: str, rows: Sequence[Backfill], now: datetime) -> BackfillStatus:
    patterns = _declared_patterns(name)
    followed = covered(rows, patterns)
    abandoned = tuple(sorted({row.pattern for row in rows if row not in followed}))
    if rows and not patterns:
        state = State.ABANDONED
    elif not rows or patterns - {row.pattern for row in rows}:
        state = State.NOT_STARTED
    elif any(now - as_utc(row.followed_at) > _STALLED_AFTER for row in followed):
        state = State.STALLED
    else:
        state = State.FOLLOWING if all(row.caught_up_at for row in followed) else State.HISTORY
    # Of several names, the one that is furthest behind counts.
    if (last := min(followed or rows, key=_percent, default=None)) is None:
        return BackfillStatus(name, state)
    since = last.since and as_utc(last.since)
    return BackfillStatus(name, state, _percent(last), as_utc(last.started_at), since, abandoned)


def _percent(row: Backfill) -> int:
    if not row.has_history_left:
        return 100
    read = row.history_id - row.history_first_id
    return read * 100 // (row.history_last_id - row.history_first_id) if read > 0 else 0


def _declared_patterns(name: str) -> set[str]:
    registry = get_registry()
    known = registry.subscriber(name)
    return known.stored_patterns(registry.event_types) if known and known.backfill is not None else set()
