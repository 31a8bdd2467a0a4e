from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.backfill import Backfill
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope

_RETRY_SECONDS = 0.25


class HistoryGate(Gate):
    """Starts nothing until the backfill has added the history, since any key may have earlier events.

    Whoever makes a history begin again changes the subscriber's `resumed_at`, which a claim reads anyway. So
    once the history is in, claims need not ask again until that changes.
    """

    only_counts = True

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        # By database alias: the `resumed_at` and the patterns with which the history was last seen to be in.
        self._seen_in: dict[str, object] = {}

    def capacity(self, scope: LimitScope) -> Capacity:
        alias, resumed_at = scope.db.alias, scope.state.resumed_at
        patterns = self._subscriber.stored_patterns(get_registry().event_types)
        if resumed_at and self._seen_in.get(alias) == (resumed_at, patterns):
            return Capacity()
        rows = Backfill.objects.using(alias).filter(subscriber__in=self._subscriber.names)
        if not patterns.issubset(rows.exclude(caught_up_at=None).values_list("pattern", flat=True)):
            return Capacity(0, _RETRY_SECONDS)
        self._seen_in[alias] = (resumed_at, patterns)
        return Capacity()
