"""Bounds what a worker holds between claiming and storing, in equal shares for its subscribers."""

from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.handling.completer import Completer

# With this many results waiting to be stored, claiming more would only lengthen their wait.
_MOST_DELIVERIES = 5000
# Of events as JSON. Decoded, they take several times as much.
_MOST_BYTES, _MOST_BYTES_IN_A_CLAIM = 16 * 1024 * 1024, 2 * 1024 * 1024


class Budget:
    """Belongs to the dispatcher's thread. A subscriber that holds nothing may always claim."""

    def __init__(self, completer: Completer) -> None:
        self._completer = completer
        self._holders: set[Subscriber] = set()

    def update(self, subscriber: Subscriber) -> None:
        """Call this after each of its claims and acknowledgements."""
        if self._completer.unacknowledged(subscriber):
            self._holders.add(subscriber)
        else:
            self._holders.discard(subscriber)

    def is_used_up(self, subscriber: Subscriber, most_deliveries: float) -> bool:
        return subscriber in self._holders and not self.bytes_to_claim(subscriber, most_deliveries)

    def bytes_to_claim(self, subscriber: Subscriber, most_deliveries: float) -> int:
        """0 while it holds its share, or `most_deliveries`."""
        shares = len(self._holders) + (subscriber not in self._holders)
        if self._completer.unacknowledged(subscriber) >= min(_MOST_DELIVERIES / shares, most_deliveries):
            return 0
        left = _MOST_BYTES // shares - self._completer.unacknowledged_bytes(subscriber)
        return max(0, min(left, _MOST_BYTES_IN_A_CLAIM))
