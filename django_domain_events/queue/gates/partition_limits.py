"""Applies the gates of the limits to each partition, as if it were a subscriber."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import Wakeup
from django_domain_events.models.partitions import PartitionState
from django_domain_events.queue.gates.base import ClaimTransaction, Gate, LimitScope, combined_capacity
from django_domain_events.queue.locks import SubscriberLock, try_lock_subscriber
from django_domain_events.queue.partitions.ids import is_for_expansions
from django_domain_events.queue.partitions.states import PartitionUsage, load_states, save_states
from django_domain_events.queue.slots import occupied_slots
from django_domain_events.timezones import as_utc

# How long a remote worker waits for the subscriber's lock. It holds row locks, so it must give up.
_LOCK_WAIT_SECONDS = 1
_SAME_MOMENT = timedelta(milliseconds=1)


class LimitGates(NamedTuple):
    """A subscriber's rules for each of its partitions."""

    #: The subscriber declares limits. Without any, a partition that has no state needs no gate.
    are_declared: bool
    #: The gates of one partition, given the concurrency and the rate that an operator has set for it.
    build: Callable[[int | None, str | None], Sequence[Gate]]
    #: Changes with the declared limits that hold a partition until a certain time, and with the subscriber's
    #: names, since each name needs a wake-up of its own.
    fingerprint: int
    #: Those of a partition whose deliveries run a `targets` function. The limits are meant for the handler.
    for_expansions: Sequence[Gate]

    def of(self, state: PartitionState) -> Sequence[Gate]:
        if is_for_expansions(state.partition_key):
            return self.for_expansions
        return self.build(state.own_concurrency, state.own_rate)


class _Scope(LimitScope):
    usage: PartitionUsage


class PartitionLimits:
    """The limits of the partitions that one claim meets."""

    def __init__(self, tx: ClaimTransaction, gates: LimitGates) -> None:
        self._tx, self._gates = tx, gates
        self._scopes: dict[int, _Scope] = {}
        #: How many calls each partition may start.
        self.allowed: dict[int, float] = {}
        #: Those that need no asking again until a wake-up, with the seconds until it. None while paused.
        self.held: dict[int, float | None] = {}
        #: Those whose one call would be their breaker's probe.
        self.probing: set[int] = set()

    def load(self, keys: Sequence[int]) -> None:
        tx, new = self._tx, [key for key in keys if key not in self.allowed]
        self.allowed |= dict.fromkeys(new, math.inf)
        stored = load_states(tx.db, tx.names, new)
        usages = {
            key: PartitionUsage(key, stored.get(key), tx.now)
            for key in new
            if key in stored or self._gates.are_declared
        }
        slots = occupied_slots(
            tx.lock, [each.state for each in usages.values()], tx.request, remote=tx.remote
        )
        for (key, usage), own_slots in zip(usages.items(), slots, strict=True):
            scope = self._scopes[key] = _Scope(tx.db, usage, tx.request, remote=tx.remote)
            scope.slots = own_slots
            capacity = combined_capacity(self._gates.of(usage.state), scope)
            self.allowed[key] = capacity.calls
            if capacity.is_probe:
                self.probing.add(key)
            if usage.state.paused:
                self.held[key] = None
            elif not capacity.calls and capacity.opens_in is not None:
                self.held[key] = capacity.opens_in

    def load_capped(self, most_calls: Mapping[int, float]) -> None:
        """Like `load`, but allows each partition no more than that. One that may have none is not read."""
        self.load([key for key, most in most_calls.items() if most])
        self.allowed |= {key: min(most, self.allowed.get(key, 0)) for key, most in most_calls.items()}

    def count(self, calls_by_key: Mapping[int, Sequence[Sequence[int]]]) -> bool:
        """Count these claimed calls. Returns whether a gate has counted them as starts."""
        counts_starts = False
        for key in calls_by_key.keys() & self._scopes.keys():
            scope, calls = self._scopes[key], calls_by_key[key]
            for gate in self._gates.of(scope.usage.state):
                counts_starts |= gate.counts_starts
                gate.claimed(scope, calls)
                if not scope.remote:
                    gate.started(scope.usage, len(calls))
        return counts_starts

    def save(self) -> None:
        """Also adds a wake-up for the end of each hold."""
        tx, wakeups = self._tx, []
        for key, seconds in self.held.items():
            usage = self._scopes[key].usage
            if seconds is None:
                continue
            opens_at = tx.now + timedelta(seconds=seconds, microseconds=1)
            wake_at = usage.state.wake_at if usage.state.limits_source == self._gates.fingerprint else None
            if not (wake_at and tx.now < as_utc(wake_at) <= opens_at + _SAME_MOMENT):
                usage.set_usage(wake_at=opens_at, limits_source=self._gates.fingerprint)
                wakeups += [Wakeup(name, key, opens_at) for name in tx.names]
        tx.db.add_wakeups(wakeups)
        save_states(tx.db, tx.names, [scope.usage for scope in self._scopes.values()])


def start_enqueued(
    db: Backend,
    names: Sequence[str],
    gates: LimitGates,
    key: int,
    ids: Sequence[int],
    now: datetime,
    lock: SubscriberLock | None,
) -> bool:
    """In a remote worker: count one call of this partition as started. False if it may not start now."""
    if (state := load_states(db, names, [key]).get(key)) is None:
        return True
    if not all(gate.still_allows(state, ids, now) for gate in gates.of(state)):
        return False
    if not any(gate.counts_starts for gate in gates.of(state)):
        return True
    if lock is None:
        if (lock := try_lock_subscriber(db, names, _LOCK_WAIT_SECONDS)) is None:
            return False
        state = load_states(db, names, [key]).get(key, state)
    usage = PartitionUsage(key, state, lock.now)
    for gate in gates.of(state):
        gate.started(usage, 1)
    save_states(db, names, [usage])
    return True
