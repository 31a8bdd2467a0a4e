from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.backfill import Backfill
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope

_RETRY_SECONDS = 0.25


class HistoryGate(Gate):
    """Starts nothing until the backfill has added the history, since any key may have earlier events."""

    only_counts = True

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber

    def capacity(self, scope: LimitScope) -> Capacity:
        rows = Backfill.objects.using(scope.db.alias).filter(subscriber__in=self._subscriber.names)
        caught_up = set(rows.exclude(caught_up_at=None).values_list("pattern", flat=True))
        is_in = caught_up.issuperset(self._subscriber.stored_patterns(get_registry().event_types))
        return Capacity() if is_in else Capacity(0, _RETRY_SECONDS)
