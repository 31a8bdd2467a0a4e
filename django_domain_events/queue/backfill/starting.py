"""Records when a subscriber's backfill of each name starts, and where its history lies."""

from collections.abc import Sequence
from copy import copy
from datetime import datetime, timedelta

from django.db.models import Max, Min, QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import compile_patterns
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.backfill import Backfill
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.backfill.coverage import covered
from django_domain_events.timezones import as_utc

# An event's time is read before its id is drawn, so the two are out of order by up to an insert's time.
_LONGEST_INSERT = timedelta(minutes=1)


def stored_backfills(db: Backend, names: Sequence[str]) -> QuerySet[Backfill]:
    return Backfill.objects.using(db.alias).filter(subscriber__in=names)


def start_backfills(db: Backend, subscriber: Subscriber) -> list[Backfill]:
    """The subscriber's rows for the names that this code gives it. Adds those that are missing."""
    patterns = subscriber.stored_patterns(get_registry().event_types)
    stored = list(stored_backfills(db, subscriber.names))
    rows = covered(stored, patterns)
    if missing := patterns - {row.pattern for row in rows}:
        _add(db, subscriber, sorted(missing), stored)
    if copies := _under_new_name(subscriber, rows):
        _insert(db, subscriber, copies)
    longer = [row for row in rows if _reaches_further(subscriber, row)]
    for row in longer:
        history = _history(db, history_since(subscriber, as_utc(row.started_at)))
        with db.writing():
            note_history_changed(db, subscriber.names)
            stored_backfills(db, subscriber.names).filter(id=row.id, since=row.since).update(**history)
    return covered(stored_backfills(db, subscriber.names), patterns) if missing or copies or longer else rows


def note_history_changed(db: Backend, names: Sequence[str]) -> None:
    """Make an ordered subscriber's claims read its backfills again. Call it in the changing transaction."""
    SubscriberState.objects.using(db.alias).filter(name__in=names).update(resumed_at=db.now())


def history_since(subscriber: Subscriber, started_at: datetime) -> datetime | None:
    """None for all of it."""
    assert subscriber.backfill is not None
    if subscriber.backfill > started_at.timestamp():
        return None
    return started_at - timedelta(seconds=subscriber.backfill)


def newest_event_id(db: Backend) -> int:
    return db.events.aggregate(newest=Max("id"))["newest"] or 0


def _reaches_further(subscriber: Subscriber, row: Backfill) -> bool:
    """Only a longer history is adopted. During a deploy, managers with either value must not take turns."""
    since = history_since(subscriber, as_utc(row.started_at))
    return row.since is not None and (since is None or since < as_utc(row.since))


def _add(db: Backend, subscriber: Subscriber, patterns: list[str], earlier: Sequence[Backfill]) -> None:
    now = db.now()
    first = min([now, *_first_deliveries(db, subscriber, [row.pattern for row in earlier])])
    starts = {pattern: min([first, *_starts_of_wider(earlier, pattern)]) for pattern in patterns}
    histories = {start: _history(db, history_since(subscriber, start)) for start in set(starts.values())}
    rows = [
        Backfill(
            subscriber=subscriber.name,
            pattern=pattern,
            prefix=pattern.partition("*")[0] if "*" in pattern else None,
            started_at=start,
            followed_at=now,
            **histories[start],
        )
        for pattern, start in starts.items()
    ]
    _insert(db, subscriber, rows)


def _starts_of_wider(rows: Sequence[Backfill], pattern: str) -> list[datetime]:
    """A subscriber that took "order.*" has had "order.paid" since then."""
    return [as_utc(row.started_at) for row in rows if compile_patterns([row.pattern]).match(pattern)]


def _under_new_name(subscriber: Subscriber, rows: Sequence[Backfill]) -> list[Backfill]:
    """Copies of the rows that only a former name has. Without that alias, the history would come again."""
    own = {row.pattern for row in rows if row.subscriber == subscriber.name}
    copies = [copy(row) for row in rows if row.pattern not in own]
    for row in copies:
        row.pk, row.subscriber = None, subscriber.name
    return copies


def _insert(db: Backend, subscriber: Subscriber, rows: Sequence[Backfill]) -> None:
    with db.writing():
        # `status` finds the backfills of a removed subscriber through this row, at no cost to other projects.
        states = SubscriberState.objects.using(db.alias)
        states.bulk_create([SubscriberState(name=subscriber.name)], ignore_conflicts=True)
        Backfill.objects.using(db.alias).bulk_create(rows, ignore_conflicts=True)


def _first_deliveries(db: Backend, subscriber: Subscriber, earlier_patterns: list[str]) -> list[datetime]:
    """When the subscriber's first event of each name was published, except for those backfilled already."""
    own = db.deliveries.filter(subscriber__in=subscriber.names, replayed=None)._with_status()
    firsts = own.values_list("event__name").annotate(Min("event__published_at"))
    earlier = compile_patterns(earlier_patterns)
    return [as_utc(at) for name, at in firsts if not earlier.match(name)]


def _history(db: Backend, since: datetime | None) -> dict[str, object]:
    """The fields of a row whose history has yet to be read."""
    first_id = 0
    if since is not None:
        before = db.events.filter(published_at__lt=since - _LONGEST_INSERT).order_by("-published_at")
        first_id = before.values_list("id", flat=True).first() or 0
    kept = db.events.filter(id__gt=first_id).order_by("id").values_list("id", flat=True)
    return {
        # Only the progress counts from here. The ids before it may yet commit, so the cursors begin earlier.
        "history_first_id": (kept.first() or first_id + 1) - 1,
        "history_id": first_id,
        "settled_id": first_id,
        "history_last_id": newest_event_id(db),
        "since": since,
        "caught_up_at": None,
    }
