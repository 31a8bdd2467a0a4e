"""What a runner must do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from django_domain_events.backends.rows import Lease
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.failures import release_frames
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.outcomes import Result
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.signals import delivery_failed


class FreedSlot(NamedTuple):
    """A runner has room again. The fair scheduler charges the time to the claim's subscriber."""

    claim: Claim
    calls_run: int
    seconds: float
    calls_raised: int = 0


OnSlotFreed: TypeAlias = Callable[[FreedSlot], None]


class Runner(ABC):
    #: A claim's calls run at the same time, in several slots. Otherwise they share one, and run in turn.
    concurrent = False
    #: Its handlers run in another process, which completes them.
    remote = False

    def __init__(self, capacity: int, leases: LeaseIssuer) -> None:
        #: How many slots it has.
        self.capacity = capacity
        self._leases = leases

    @property
    def is_event_loop(self) -> bool:
        return self.concurrent and not self.remote

    def lease_for(self, policy: DeliveryPolicy, *, may_block_heartbeat: bool = False) -> Lease:
        """`may_block_heartbeat` is for a call that must keep its lease even while it holds the GIL."""
        return self._leases.issue(policy.unrenewed_seconds(may_block_heartbeat=may_block_heartbeat))

    @abstractmethod
    def submit(self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed) -> None:
        """Take a whole claim. Have `completer` hold it, and add a result for each delivery."""

    def is_responsive(self) -> bool:
        """False while a claim that it took now would have to wait."""
        return True

    def blocking_subscriber(self, seconds: float) -> Subscriber | None:
        """Whose handler has kept all of this runner's other calls from running for at least that long."""
        return None

    def has_work(self) -> bool:
        """Whether it has unfinished work that the completer does not know of."""
        return False

    def poll_interval(self) -> float:
        """The longest that the dispatcher should go without polling."""
        return math.inf

    def tick(self) -> None:  # noqa: B027
        """Called many times a second by the worker's main thread."""

    def has_died(self) -> bool:
        """True if a thread of its own has ended, so that the worker must be replaced."""
        return False


def add_results(completer: Completer, claim: Claim, results: Sequence[Result]) -> None:
    """For results that may queue up. Drops tracebacks, which keep all of a handler's variables alive."""
    for result in results:
        if result.error is not None and not (result.is_final_failure and delivery_failed.receivers):
            release_frames(result.error)
            # An error may hold a whole HTTP response. Storing needs only its text, unless it is a timeout.
            if not isinstance(result.error, HandlerTimeout):
                result.error = None
    completer.add(claim, results)
