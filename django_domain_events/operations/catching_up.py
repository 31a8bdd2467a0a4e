"""Keeps an old backlog from counting as overdue the moment that someone clears the failure ahead of it."""

from collections.abc import Sequence

from django.db.models import Exists, OuterRef

from django_domain_events.backends.base import Backend
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.delivery import FAILING
from django_domain_events.publishing.commit import when_committed


def let_successors_catch_up(db: Backend, ids: Sequence[int]) -> None:
    """Treat the subscribers that these deliveries hold back by failing as if they had just been resumed.

    An unblocked delivery keeps its first due time, which may be hours ago. Call this before the change.
    """
    blocked = db.deliveries._blocked()
    failing = db.deliveries.filter(id__in=ids, status__in=FAILING).exclude(key=None, position=None)
    if not failing.exists():
        return
    in_key = failing.filter(Exists(blocked.filter(subscriber=OuterRef("subscriber"), key=OuterRef("key"))))
    in_sequence = blocked.filter(key=None, event_id__in=failing.filter(key=None).values("event_id"))
    names = {name for rows in (in_key, in_sequence) for name in rows.values_list("subscriber", flat=True)}
    if names:
        # A subscriber's row must be locked before its deliveries, and the caller has locked some already.
        when_committed(db, lambda: _mark_resumed(db, sorted(names)))


def _mark_resumed(db: Backend, names: Sequence[str]) -> None:
    states = SubscriberState.objects.using(db.alias)
    for name in names:
        with db.writing():
            states.bulk_create([SubscriberState(name=name)], ignore_conflicts=True)
            states.filter(name=name).update(resumed_at=db.now())
