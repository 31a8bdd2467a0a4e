from collections.abc import Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.queue.gates.base import Capacity, Gate, LimitScope


class PauseGate(Gate):
    """Starts nothing while the subscriber is paused.

    Every subscriber has this gate, so it must not force the lock on them. A claim without the lock relies
    on the poll before it, which reports the pause.
    """

    needs_lock = False

    def capacity(self, scope: LimitScope) -> Capacity:
        return Capacity(0) if scope.state.paused else Capacity()


def is_paused(db: Backend, names: Sequence[str]) -> bool:
    """A pause under any of a subscriber's names holds for all of them."""
    return SubscriberState.objects.using(db.alias).filter(name__in=names, paused=True).exists()
