"""What a gate is asked, and what it is given to answer with."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, TypeAlias

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Candidate, ClaimRequest, NewDelivery
from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.queue.locks import SubscriberLock
from django_domain_events.queue.slots import OccupiedSlot, occupied_slots
from django_domain_events.queue.usage import Usage

#: Work that runs the project's code, and so is done after the claim, away from any thread that subscribers
#: share. Returns False if it could not be finished, and should be tried again a little later.
Preparation: TypeAlias = Callable[[], bool]

#: About the most rows that a gate should set aside at once. The next claim carries on.
MOST_SET_ASIDE = 500


class LimitScope:
    """What a limit counts for in one claim: a whole subscriber, or one of its partitions."""

    #: The calls that are under way in it.
    slots: list[OccupiedSlot]

    def __init__(self, db: Backend, usage: Usage, request: ClaimRequest, *, remote: bool) -> None:
        self.db, self.usage, self.request, self.remote = db, usage, request, remote
        self.state, self.now = usage.state, usage.now


class ClaimTransaction(LimitScope):
    """One claim, from taking the subscriber's lock to the commit."""

    def __init__(
        self, lock: SubscriberLock, request: ClaimRequest, gates: Sequence["Gate"], *, remote: bool
    ) -> None:
        super().__init__(lock.db, lock, request, remote=remote)
        self.lock, self.names = lock, lock.names
        #: The rows are now the newest due ones, and the gates have not seen all those before them.
        self.is_overtaking = False
        #: How many of the rows that were read are left due, so that they can follow an admitted one.
        self.possible_followers = 0
        #: The rows come from partitions, and so not in one order of time.
        self.has_partitions = False
        #: It is for one call, which is the probe of the subscriber's breaker.
        self.is_probe = False
        #: A gate has counted this claim's calls as started.
        self.counts_starts = any(gate.counts_starts for gate in gates)
        self.gates = [gate.for_claim(self) for gate in gates]

    @cached_property
    def slots(self) -> list[OccupiedSlot]:  # type: ignore[override]
        return occupied_slots(self.lock, [self.state], self.request, remote=self.remote)[0]


class Capacity(NamedTuple):
    calls: float = math.inf
    #: With no calls: the seconds until there will be one, if the gate can tell.
    opens_in: float | None = None
    #: A result or `resume` may end that wait sooner.
    may_open_early: bool = False
    #: The one call is a breaker's probe.
    is_probe: bool = False


class Admission(NamedTuple):
    rows: list[Candidate]
    #: How many rows the gate has moved, merged or left for later. Reading again may then find others.
    set_aside: int = 0
    #: With no rows: what must be done before the gate admits any.
    preparation: Preparation | None = None


class Gate:
    """One rule about when a subscriber's deliveries may start. A subclass overrides what it needs.

    The methods stand in the order in which a delivery meets them. All threads share a gate, and all
    managers share its rule, so what it counts belongs in the database.
    """

    #: A subscriber none of whose gates needs its lock is claimed in one statement, without asking them.
    needs_lock = True
    #: It says how many calls may start, and does not care which. If all gates that need the lock are like
    #: that, a claim takes the longest-due rows in one step, and skips `supply` to `followers`, and `finish`.
    only_counts = False
    #: The end of one delivery may let another through, so the worker should poll again soon.
    opens_on_completion = False
    #: Set this along with overriding `started`. Claims are then kept short, so that the count stays true, and
    #: a remote worker takes the subscriber's lock to call `started`.
    counts_starts = False
    #: The most starts that such a gate allows on average, if it can tell. Claims are sized by it.
    starts_per_second = math.inf

    def plan(self, delivery: NewDelivery, position: int) -> None:
        """Mark a new delivery. `position` is the next free one in its event's sequence."""

    def for_claim(self, tx: ClaimTransaction) -> "Gate":
        """A gate that must remember something from one step of a claim to the next returns a new object."""
        return self

    def capacity(self, scope: LimitScope) -> Capacity:
        """How many calls may be claimed now."""
        return Capacity()

    def supply(self, tx: ClaimTransaction, due: list[Candidate], calls: int, limit: int) -> list[Candidate]:
        """The locked rows to consider for that many calls, given the first `limit` of the due index."""
        return due

    def admit(self, tx: ClaimTransaction, rows: list[Candidate]) -> Admission:
        """Which of these locked, due rows may start. Move the others out of the way of later claims."""
        return Admission(rows)

    def search_ahead(self, db: Backend, now: datetime) -> None:
        """Called outside any claim while dead rows make searches slow, to spare a later claim its own."""

    def before_overtaking(self, tx: ClaimTransaction) -> Preparation | None:
        """What must be done before admitted rows may start ahead of due ones that no gate has seen."""
        return None

    def trim(self, tx: ClaimTransaction, calls: list[list[Candidate]]) -> list[list[Candidate]]:
        """Which of the calls that the admitted rows make may start, and in what order."""
        return calls

    def followers(self, tx: ClaimTransaction, heads: Sequence[Candidate], room: int) -> list[Candidate]:
        """Up to `room` more deliveries, locked, that may run after these admitted ones, in that order."""
        return []

    def claimed(self, scope: LimitScope, calls: Sequence[Sequence[int]]) -> None:
        """These calls, each a list of delivery ids, have been claimed."""

    def still_allows(self, state: LimitState, ids: Sequence[int], now: datetime) -> bool:
        """On a remote runner: whether the call of these deliveries may start, when its message arrives."""
        return True

    def started(self, usage: Usage, calls: int) -> None:
        """That many calls start now: at the claim, or on a remote runner when their message arrives."""

    def finish(self, tx: ClaimTransaction) -> bool:
        """The claim is about to commit, with calls or without. Returns True if the next may find more."""
        return False

    def is_saturated(self, state: LimitState | None, *, is_working: bool, since: float) -> bool:
        """For the status pages: whether the subscriber's backlog waits for this gate, and so is not overdue.

        `is_working` says that it has running or recent attempts. Use before epoch `since` is no excuse.
        """
        return False

    def opens_at(self, state: LimitState) -> list[float]:
        """For `drain(advance=)`: the epoch times at which this gate will allow more."""
        return []


def combined_capacity(gates: Sequence[Gate], scope: LimitScope) -> Capacity:
    """What all of these gates allow."""
    capacities = [gate.capacity(scope) for gate in gates]
    last_to_open = max(capacities, key=lambda each: each.opens_in or 0)
    return Capacity(
        min(each.calls for each in capacities),
        last_to_open.opens_in or None,
        last_to_open.may_open_early,
        any(each.is_probe for each in capacities),
    )
