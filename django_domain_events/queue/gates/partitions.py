"""Makes a subscriber's partitions take turns, each within its own limits."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime

from django_domain_events.backends.partitions import lock_ready, with_due_rows
from django_domain_events.backends.rows import Candidate, PartitionUse, Wakeup
from django_domain_events.models.delivery import Status
from django_domain_events.queue import transitions
from django_domain_events.queue.gates.base import MOST_SET_ASIDE, ClaimTransaction, Gate, LimitScope
from django_domain_events.queue.gates.partition_limits import LimitGates, PartitionLimits
from django_domain_events.queue.gates.probes import choose_probes_of_partitions
from django_domain_events.queue.partitions.shares import Contender, Shares, share_slots, share_thread
from django_domain_events.queue.partitions.turns import TurnQueue

# How many partitions a claim reads beyond those that it could serve, since some may be at their limit.
_SPARE_PARTITIONS = 50
# What a partition is charged for a row that the later gates only move out of the way.
_SECONDS_PER_ROW_READ = 0.00002
# A partition that joins the queue starts half a call behind the first, or this long if that is less. Without
# a handicap, an endless stream of new partitions would keep one with a backlog waiting for ever.
_LARGEST_HANDICAP_SECONDS = 0.025
_MOST_SUSPECTS_READ = 50


class PartitionGate(Gate):
    """Every subscriber has this gate, since any event may have a tenant, and rows outlive their options.

    So it must cost nothing until a claim meets a partition. Only declared limits force the lock.
    """

    def __init__(self, limits: LimitGates) -> None:
        self.limits = limits
        declared = limits.build(None, None)
        self.needs_lock = limits.are_declared
        self.opens_on_completion = any(gate.opens_on_completion for gate in declared)
        self.counts_starts = any(gate.counts_starts for gate in declared)

    def for_claim(self, tx: ClaimTransaction) -> Gate:
        return _SuspectsClaim(tx, self.limits) if tx.request.isolated else _PartitionsClaim(tx, self.limits)


class _LimitedClaim(Gate):
    """Keeps the calls of one claim within their partitions' limits, and counts them."""

    def __init__(self, tx: ClaimTransaction, gates: LimitGates) -> None:
        self._tx, self._has_declared_limits = tx, gates.are_declared
        self._limits = PartitionLimits(tx, gates)
        # The partition of the first delivery of each call.
        self._keys: dict[int, int] = {}
        self._claimed: defaultdict[int, list[Sequence[int]]] = defaultdict(list)

    def trim(self, tx: ClaimTransaction, calls: list[list[Candidate]]) -> list[list[Candidate]]:
        if not tx.has_partitions:
            return calls
        by_key: defaultdict[int, list[list[Candidate]]] = defaultdict(list)
        for call in calls:
            key = self._keys[call[0].id] = call[0].partition
            by_key[key].append(call)
        kept = [own[: int(min(len(own), self._limits.allowed[key]))] for key, own in by_key.items()]
        # One thread may run them all in turn, so the partitions with the fewest calls go first.
        return [call for own in sorted(kept, key=len) for call in own]

    def claimed(self, scope: LimitScope, calls: Sequence[Sequence[int]]) -> None:
        for call in calls if self._keys else ():
            self._claimed[self._keys[call[0]]].append(call)
        self._tx.counts_starts |= self._limits.count(self._claimed)

    def _needs_partitions(self, due: Sequence[Candidate]) -> bool:
        return self._has_declared_limits or any(row.partition_key is not None for row in due)


class _PartitionsClaim(_LimitedClaim):
    """Moves the due index's rows into their partitions, and supplies rows from those whose turn it is."""

    def __init__(self, tx: ClaimTransaction, gates: LimitGates) -> None:
        super().__init__(tx, gates)
        self._use = tx.request.partitions or PartitionUse()
        self._queue: TurnQueue | None = None
        # How many rows were read from each partition that was asked for any.
        self._rows_read: Counter[int] = Counter()
        self._has_moved_any = self._may_have_more_to_move = False

    def supply(self, tx: ClaimTransaction, due: list[Candidate], calls: int, limit: int) -> list[Candidate]:
        is_needed = tx.has_partitions or self._needs_partitions(due)
        if not (is_needed or tx.request.partitions):
            return due
        with tx.db.indexes_only():
            queue = self._queue = self._queue or self._read_queue(calls)
            if not (is_needed or queue.runtimes or self._use.is_spare):
                return due
            tx.has_partitions = True
            queue.join(self._move_into_partitions(due, limit), self._handicap)
            self._load_limits(list(queue.runtimes))
        shares, rows_per_call = self._shares(queue, calls), -(-limit // calls)
        rows = self._lock_rows(
            {key: n * rows_per_call for key, n in shares.quotas.items()},
            shares.calls * rows_per_call,
            queue.rows_since,
        )
        return choose_probes_of_partitions(tx, rows, self._limits.probing)

    def finish(self, tx: ClaimTransaction) -> bool:
        if (queue := self._queue) is None or not tx.has_partitions:
            return False
        asked, held = list(self._rows_read), self._limits.held.keys()
        gone = held | (set(asked) - with_due_rows(tx.db, tx.request.name, asked, tx.now, queue.rows_since))
        self._charge(queue)
        queue.remove(gone)
        queue.save()
        self._limits.save()
        has_progressed = bool(self._claimed or gone or self._has_moved_any)
        has_more = queue.has_unread or self._may_have_more_to_move or any(map(self._has_room, queue.runtimes))
        return has_progressed and has_more

    def _read_queue(self, calls: int) -> TurnQueue:
        tx, needed = self._tx, math.ceil(calls / self._use.recent_claims.calls_per_partition)
        front, cursor = needed + len(self._use.running) + _SPARE_PARTITIONS, tx.request.resume_after
        queue = TurnQueue(tx.db, tx.request.name, tx.now, front, cursor.due_at if cursor else None)
        # Capped, because one slow call can make the usual time far too long for a moment.
        spacing = min(self._use.usual_seconds, 2 * _LARGEST_HANDICAP_SECONDS)
        self._has_moved_any = queue.take_wakeups(self._handicap, spacing)
        return queue

    def _handicap(self, key: int) -> float:
        """A partition leaves the queue with its last delivery, so add the calls that it still has running."""
        least = min(self._use.usual_seconds / 2, _LARGEST_HANDICAP_SECONDS)
        return least + self._use.running.get(key, 0) * self._use.seconds_per_call(key)

    def _move_into_partitions(self, due: list[Candidate], limit: int) -> list[int]:
        """Those are retries, released rows and the like, and the rows with no partition. Returns the keys."""
        tx = self._tx
        if len(due) == limit and limit < MOST_SET_ASIDE:
            # However few calls the claim is for, the rows of other partitions may be behind these.
            due = tx.db.lock_due(tx.request, MOST_SET_ASIDE, tx.now)
        waiting = [row for row in due if row.status != Status.RUNNING]
        transitions.enter_partitions(tx.db, [row.id for row in waiting])
        self._has_moved_any |= bool(waiting)
        self._may_have_more_to_move = len(due) >= MOST_SET_ASIDE
        return list(dict.fromkeys(row.partition for row in waiting))

    def _load_limits(self, keys: list[int]) -> None:
        if self._use.is_spare:
            self._limits.load_capped({key: self._spare_calls(key) for key in keys})
        else:
            self._limits.load(keys)

    def _spare_calls(self, key: int) -> float:
        """How many calls the spare slots have room for, whatever the partition's limits say."""
        if key in self._use.running:
            return self._use.further_calls.get(key, 0)
        # One slot. A thread can run many calls in it.
        return 1 if self._tx.request.concurrent else math.inf

    def _has_room(self, key: int) -> bool:
        if self._use.is_spare and key in self._claimed:
            return False
        return self._limits.allowed[key] > len(self._claimed.get(key, ()))

    def _shares(self, queue: TurnQueue, calls: int) -> Shares:
        contenders = [
            Contender(key, queue.runtimes[key], self._use.seconds_per_call(key), self._limits.allowed[key])
            for key in queue.in_order()
            if self._has_room(key)
        ]
        if self._tx.is_probe:
            # The breaker chooses among the first rows of several partitions.
            keys = [each.key for each in contenders[:_SPARE_PARTITIONS]]
            return Shares(dict.fromkeys(keys, 1), len(keys))
        if self._tx.request.concurrent:
            return share_slots(contenders, calls)
        return share_thread(contenders, calls, self._use.recent_claims, may_mix=self._use.may_mix)

    def _lock_rows(self, quotas: dict[int, int], limit: int, since: datetime | None) -> list[Candidate]:
        if not quotas:
            return []
        tx = self._tx
        rows = lock_ready(tx.db, tx.request, quotas, limit, tx.now, since=since, from_newest=tx.is_overtaking)
        keys = {row.id: row.partition for row in rows}
        # Unless the limit was reached, every partition was asked. Otherwise those before the last one were.
        unmet = set(keys.values())
        for key in quotas:
            if len(rows) == limit and not unmet:
                break
            unmet.discard(key)
            self._rows_read[key] += 0
        self._rows_read.update(keys.values())
        # A suspect waits here only while its partition is held. It must run in the isolated worker.
        transitions.leave_partitions(tx.db, suspects := [row.id for row in rows if row.suspect])
        self._has_moved_any |= bool(suspects)
        return [row for row in rows if not row.suspect]

    def _charge(self, queue: TurnQueue) -> None:
        """A call is charged in advance, with the time that its partition's calls have taken so far."""
        runtimes, asked = queue.runtimes, self._rows_read
        # Partitions that were passed over must not stay at the front, or they could be all that claims read.
        passed = [key for key in runtimes if key not in asked and not self._has_room(key)]
        if asked or queue.has_unread:
            level = max(runtimes[key] for key in asked or runtimes) if runtimes else 0
            runtimes |= {key: level + _SECONDS_PER_ROW_READ for key in passed if runtimes[key] <= level}
        for key, rows in asked.items():
            calls = len(self._claimed.get(key, ()))
            runtimes[key] += calls * self._use.seconds_per_call(key) or max(rows, 1) * _SECONDS_PER_ROW_READ


class _SuspectsClaim(_LimitedClaim):
    """Suspects take no turns, since each runs alone. But their partitions' limits hold for them."""

    def supply(self, tx: ClaimTransaction, due: list[Candidate], calls: int, limit: int) -> list[Candidate]:
        if not (due and self._needs_partitions(due)):
            return due
        tx.has_partitions = True
        found = tx.db.lock_due(tx.request, _MOST_SUSPECTS_READ, tx.now)
        # While the first suspect waits for a slot, no claim would reach an expired lease behind it.
        if expired := [row.id for row in found if row.status == Status.RUNNING]:
            transitions.rescue_expired(tx.db, expired, tx.now, remote=tx.remote)
        rows = [row for row in found if row.status != Status.RUNNING]
        keys = {row.id: row.partition for row in rows}
        self._limits.load(list(set(keys.values())))
        # Out of the due index, or the supervisor would keep an isolated worker waiting for them.
        held = {id: key for id, key in keys.items() if key in self._limits.held}
        transitions.enter_partitions(tx.db, list(held))
        tx.db.add_wakeups(Wakeup(tx.request.name, key, tx.now) for key in held.values())
        allowed = [row for row in rows if self._limits.allowed[keys[row.id]]]
        return choose_probes_of_partitions(tx, allowed, self._limits.probing)[:limit]

    def finish(self, tx: ClaimTransaction) -> bool:
        self._limits.save()
        return False
