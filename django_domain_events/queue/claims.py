"""Claims a subscriber's due deliveries through its gates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import islice
from typing import TypeAlias

from django_domain_events import clocks
from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimedDelivery, ClaimRequest, Lease
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue import messages, transitions
from django_domain_events.queue.admission import admit_due
from django_domain_events.queue.batching import add_followers, fill_batches, into_calls, predecessors_in, trim
from django_domain_events.queue.breakers.ages import seconds_open
from django_domain_events.queue.gates.base import ClaimTransaction, Preparation, combined_capacity
from django_domain_events.queue.gates.partition_limits import start_enqueued
from django_domain_events.queue.locks import lock_subscriber, read_states, try_lock_subscriber
from django_domain_events.queue.messages import TaskMessage
from django_domain_events.queue.partitions.call_times import CallTimes
from django_domain_events.queue.policy import DeliveryPolicy

#: Seconds that only go forward, as from `clocks.monotonic`. Tests pass their own.
Clock: TypeAlias = Callable[[], float]

# A claim has room for one whole batch of events of this size, however few bytes were asked for.
_BYTES_PER_BATCHED_EVENT = 2048


@dataclass(slots=True, eq=False)
class Claim:
    """Deliveries of one subscriber under one lease. A runner takes it whole."""

    db: Backend
    policy: DeliveryPolicy
    lease: Lease
    #: By the database's clock.
    claimed_at: datetime
    #: The deliveries of each handler call: one, or a batch.
    calls: list[list[ClaimedDelivery]]
    clock: Clock = clocks.monotonic
    #: With no calls: the seconds until it is worth trying again, or None if that is unknown.
    try_again_in: float | None = None
    #: The messages of earlier claims, to be sent to the remote runner again.
    resends: list[TaskMessage] = field(default_factory=list)
    #: With no calls: what a gate needs done before it admits any.
    preparation: Preparation | None = None
    #: It has fewer calls than were asked for, although more may be due.
    was_cut_short: bool = False
    #: It has met deliveries in partitions, so the next claim should look there.
    has_partitions: bool = False
    #: A gate has counted its calls as started, so they must follow closely.
    counts_starts: bool = False
    #: Set by the dispatcher: some of its calls wait for others, and none of the subscriber's has been timed.
    size_is_guess: bool = False
    #: Set by the completer: one of its deliveries is due again, for its next step.
    has_continued: bool = False
    #: Set by a dispatcher that needs the runner to time each call.
    call_times: CallTimes | None = None
    #: By delivery: for how much of its age a breaker was open. `max_age` leaves that out.
    open_seconds: dict[int, float] = field(default_factory=dict)
    #: Set by the completer if there are followers: the deliveries that this claim's own results have ended.
    ended_in_order: set[int] = field(default_factory=set)
    #: For each follower, the delivery of its key that comes just before it. Earlier followers come first.
    predecessors: dict[int, int] = field(init=False)
    #: The calls that follow no other, and so may start at once.
    first_calls: list[list[ClaimedDelivery]] = field(init=False)
    #: How many of its calls may run at once. A dispatcher lowers this to the slots that the claim gets.
    slots: int = field(init=False)
    #: `claimed_at`, by `clock`.
    started: float = field(init=False)
    #: The bytes of its events' data and metadata, and of its checkpoints.
    size: int = field(init=False)

    def __post_init__(self) -> None:
        behind = self.predecessors = predecessors_in(self.calls) if self.policy.keeps_order else {}
        self.first_calls = [call for call in self.calls if call[0].id not in behind] if behind else self.calls
        self.slots, self.started = len(self.first_calls), self.clock()
        self.size = sum(
            [
                len(row.data) + len(row.metadata) + len(row.checkpoint or "")
                for call in self.calls
                for row in call
            ]
        )

    @property
    def subscriber(self) -> Subscriber:
        return self.policy.subscriber

    def note_discarded(self, db: Backend, ids: set[int]) -> None:
        """Keep these deliveries from starting, if it has them as followers."""
        for call in self.calls if db.alias == self.db.alias else ():
            if call[0].id in ids and call[0].id in self.predecessors:
                call[0].discard_requested = True

    def age(self) -> float:
        return self.clock() - self.started

    def now(self) -> datetime:
        """The database's time, without asking it again."""
        return clocks.now() if clocks.is_set_by_test() else self.claimed_at + timedelta(seconds=self.age())


def claim_due(
    db: Backend, policy: DeliveryPolicy, request: ClaimRequest, clock: Clock = clocks.monotonic
) -> Claim:
    """Lease as many of the requested calls as are due, and as the gates allow."""
    size = 1 if request.isolated else policy.batch_size
    if size > 1:
        least = size * _BYTES_PER_BATCHED_EVENT
        request = replace(request, max_bytes=max(request.max_bytes, least), reads_contexts=True)
    if not (policy.needs_lock or request.partitions):
        # Even without the lock, some claims must outlast a database crash: an isolated one counts a start,
        # and a sequential one keeps an order.
        may_be_lost = not (request.isolated or policy.completion_unblocks)
        claim = _claim_longest_due(db, policy, replace(request, may_be_lost=may_be_lost), size, clock)
        if claim.calls or not claim.has_partitions:
            return claim
    with db.writing():
        return _claim_through_gates(db, policy, request, size, clock)


def claim_enqueued(db: Backend, policy: DeliveryPolicy, message: TaskMessage, lease: Lease) -> Claim:
    """In a remote worker: swap a message for a lease. No calls if it is stale, or may not run now."""
    names = policy.subscriber.names
    with db.writing():
        lock = lock_subscriber(db, names) if policy.counts_starts else None
        now = lock.now if lock else db.now()
        empty = Claim(db, policy, lease, now, [])
        partitions = transitions.lock_with_partitions(messages.enqueued_deliveries(db, message))
        if not (ids := list(partitions)):
            return empty
        # An erased delivery may have lost its key.
        key = next((own for own in partitions.values() if own is not None), None)
        # A deploy may have removed `batch` since the message was sent. The handler would get only one event.
        may_start = len(ids) <= policy.batch_size and _still_allowed(db, policy, ids, now)
        if may_start and key is not None:
            may_start = start_enqueued(db, names, policy.partition_limits, key, ids, now, lock)
        if not may_start:
            transitions.release(db, ids)
            return empty
        if lock:
            for gate in policy.gates:
                gate.started(lock, 1)
            lock.save_usage()
        until = now + timedelta(seconds=lease.seconds)
        # No supervisor sees a crash here, so a start counts as one in advance. That of a batch does not,
        # since nothing would say which delivery was to blame.
        transitions.dequeue(db, ids, lease.token, until, count_start=len(ids) == 1)
        call = sorted(db.load(ids), key=lambda row: message.delivery_ids.index(row.id))
        return replace(empty, calls=[call], open_seconds=seconds_open(db, policy.breakers, [call], now))


def _still_allowed(db: Backend, policy: DeliveryPolicy, ids: list[int], now: datetime) -> bool:
    if not (states := read_states(db, policy.subscriber.names)):
        return True
    # A pause under any of a subscriber's names holds for all of them.
    states[0].paused = any(state.paused for state in states)
    return all(gate.still_allows(states[0], ids, now) for gate in policy.gates)


def _claim_longest_due(
    db: Backend, policy: DeliveryPolicy, request: ClaimRequest, size: int, clock: Clock
) -> Claim:
    """Shows the rows to no gate. It leaves the deliveries that have a partition."""
    found = transitions.start_due(db, request, request.calls * size)
    if found.expired:
        transitions.rescue_expired(db, found.expired, found.now, remote=policy.remote)
    calls = into_calls(found.deliveries, size)
    if request.concurrent and len(calls) > request.calls:
        # Batches that were split make more calls than the runner has slots for.
        calls, surplus = calls[: request.calls], [row.id for call in calls[request.calls :] for row in call]
        with db.writing():
            transitions.release(
                db, transitions.lock(db.deliveries.filter(id__in=surplus, token=request.lease.token))
            )
    claim = Claim(db, policy, request.lease, found.now, calls, clock, 0 if found.expired else None)
    claim.has_partitions = found.met_partition
    has_more = found.was_cut_short or found.met_partition or bool(found.expired)
    claim.was_cut_short = has_more and len(calls) < request.calls
    return claim


def _claim_through_gates(
    db: Backend, policy: DeliveryPolicy, request: ClaimRequest, size: int, clock: Clock
) -> Claim:
    lease = request.lease
    if (lock := try_lock_subscriber(db, policy.subscriber.names, request.lock_wait)) is None:
        return Claim(db, policy, lease, db.now(), [], clock)
    tx = ClaimTransaction(lock, request, policy.gates, remote=policy.remote)
    if resends := _overdue_messages(tx, policy):
        return Claim(db, policy, lease, tx.now, [], clock, 0, resends)

    capacity = combined_capacity(tx.gates, tx)
    if not (allowed := int(min(request.calls, capacity.calls))):
        # Polls report such a wait, and also its early end.
        wait = None if capacity.may_open_early else capacity.opens_in
        return Claim(db, policy, lease, tx.now, [], clock, wait)
    tx.is_probe = capacity.is_probe

    if policy.only_counts and not (request.partitions or request.isolated or tx.is_probe):
        claim = _claim_longest_due(db, policy, replace(request, calls=allowed), size, clock)
        if claim.calls or not claim.has_partitions:
            _count(tx, [[row.id for row in call] for call in claim.calls])
            return _hand_over(tx, claim)

    admitted, set_aside, preparation, has_read_all = admit_due(tx, allowed, size)
    chosen = trim(tx, into_calls(admitted, size))[:allowed]
    chosen = fill_batches(tx, chosen, size) if size > 1 else add_followers(tx, chosen, capacity.calls)
    calls = [[row.id for row in call] for call in chosen]
    started = _start(tx, calls)
    fitting = [[row.id for row in call] for call in started]
    _count(tx, fitting)
    gates_have_more = sum(gate.finish(tx) for gate in tx.gates) > 0

    claim = Claim(db, policy, lease, tx.now, started, clock, preparation=preparation)
    claim.has_partitions = tx.has_partitions
    if not preparation:
        has_more = gates_have_more or fitting != calls or (set_aside > 0 and not has_read_all)
        claim.was_cut_short = has_more and len(started) < request.calls
        claim.try_again_in = 0 if set_aside or (gates_have_more and not started) else None
    return _hand_over(tx, claim)


def _overdue_messages(tx: ClaimTransaction, policy: DeliveryPolicy) -> list[TaskMessage]:
    overdue = [slot.ids for slot in tx.slots if slot.overdue] if policy.remote else []
    return messages.renew_overdue(tx.db, policy.subscriber.name, overdue, tx.request.lease, tx.now)


def _start(tx: ClaimTransaction, calls: list[list[int]]) -> list[list[ClaimedDelivery]]:
    """The limit in bytes cuts from the end, so no delivery is left out ahead of a later one of its key."""
    request, ids = tx.request, [id for call in calls for id in call]
    # A remote worker counts the start itself, when the message arrives.
    count_start = request.isolated and not tx.remote
    started = iter(
        transitions.start(
            tx.db, ids, request.lease, tx.now, count_start=count_start, max_bytes=request.max_bytes
        )
    )
    return [rows for call in calls if (rows := list(islice(started, len(call))))]


def _count(tx: ClaimTransaction, calls: list[list[int]]) -> None:
    """Count these calls towards the gates' limits."""
    if not calls:
        return
    for gate in tx.gates:
        gate.claimed(tx, calls)
        if not tx.remote:
            gate.started(tx.lock, len(calls))
    tx.lock.save_usage()


def _hand_over(tx: ClaimTransaction, claim: Claim) -> Claim:
    """Add what the runner needs, once the calls are leased and counted."""
    if tx.remote and claim.calls:
        transitions.enqueue(tx.db, [row.id for call in claim.calls for row in call])
    claim.counts_starts = tx.counts_starts
    claim.open_seconds = seconds_open(tx.db, claim.policy.breakers, claim.calls, tx.now)
    return claim
