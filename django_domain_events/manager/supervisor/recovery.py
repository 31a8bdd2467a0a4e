"""Releases or fails the deliveries that a worker still held when it ended, before their leases expire."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta

from django.db.models import Q

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimedDelivery, Lease
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.exceptions import WorkerCrashed
from django_domain_events.failures import Stack, describe_error
from django_domain_events.handling import reporting
from django_domain_events.handling.attempt import MOST_CRASHES, Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.outcomes import Outcome, Result, with_on_failure
from django_domain_events.manager.outages import OutageTracker
from django_domain_events.manager.service import Service
from django_domain_events.manager.status_file import Running, Stuck
from django_domain_events.models.bookkeeping import ManagerRecord
from django_domain_events.queue import leases, order, transitions
from django_domain_events.queue.breakers.ages import seconds_open
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import policy_for

logger = logging.getLogger("django_domain_events")

# How long to wait for rows that are locked. After that, their leases bring them back.
_LOCK_WAIT_SECONDS = 10

_Concluded = tuple[Attempt, list[Result]]


@dataclass
class WorkerExit:
    worker_id: int
    pid: int
    names: list[str]
    isolated: bool
    # How it ended, unless that was orderly.
    crash: str | None
    # The subscribers of the calls in flight.
    running: list[str]
    in_flight: list[Running]
    stacks: dict[int, Stack]
    stuck: list[Stuck]
    # The supervisor killed it for not answering.
    was_frozen: bool
    # Someone else killed it: a person, or the out-of-memory killer.
    was_killed: bool
    ended_at: float = field(default_factory=time.monotonic)


class Recovery:
    """It has its own thread, so that an outage of the database blocks no signal."""

    def __init__(self, db: Backend, manager_id: str, outages: OutageTracker) -> None:
        self.service = Service("recovery", db, outages, self._step)
        self.finished_at = 0.0
        self._db, self._manager_id = db, manager_id
        self._queue: deque[WorkerExit] = deque()
        self._signing_off = False

    @property
    def is_busy(self) -> bool:
        return bool(self._queue)

    def add(self, ended: WorkerExit) -> None:
        self._queue.append(ended)
        self.service.wakeup.set()

    def sign_off(self, seconds: float) -> None:
        """Finish, and delete the manager's record. Gives up after that long."""
        self._signing_off = True
        self.service.wakeup.set()
        self.service.join(seconds)

    def _step(self) -> float:
        signing_off = self._signing_off
        for _ in range(len(self._queue)):
            ended = self._queue[0]
            if recover(self._db, ended) or time.monotonic() - ended.ended_at > _LOCK_WAIT_SECONDS:
                self.finished_at = time.monotonic()
                self._queue.popleft()
            else:
                self._queue.rotate(-1)
        if self._queue:
            return 0.1
        if signing_off:
            with self._db.read_committed():
                ManagerRecord.objects.using(self._db.alias).filter(id=self._manager_id).delete()
            self.service.end()
        self._db.connection.close()
        return 3600


def recover(db: Backend, ended: WorkerExit) -> bool:
    """Returns False while some of its rows are locked."""
    now = db.now()
    held = db.deliveries.filter(token__range=leases.token_range(ended.worker_id))
    # There is no index on tokens. The due index narrows the search to recent leases.
    longest = timedelta(seconds=leases.longest_lease_seconds())
    # A worker that stopped cleanly has no expired lease, so the backlog of due rows need not be read.
    since = now - longest if ended.crash or ended.stuck else now
    leased = held.filter(subscriber__in=ended.names, due_at__range=(since, now + longest))
    running = [call.delivery_id for call in ended.in_flight]
    ids = {
        *leased._in_due_index().values_list("id", flat=True),
        *held.filter(id__in=running).values_list("id", flat=True),
    }
    if not ids:
        return True
    held = held.filter(id__in=ids)
    with db.writing():
        locked = transitions.lock(held)
        blamed = _blamed(db, ended, locked)
        transitions.release_blameless(db, [id for id in locked if id not in blamed])
        # A stuck handler's timeout is stored only now, so that its retry cannot overlap it.
        concluded = [*_timeouts(db, ended, blamed), *_crashes(db, ended, blamed)]
        blamed -= {result.delivery.id for _, results in concluded for result in results}
        transitions.release(db, transitions.lock(held.filter(id__in=blamed)), suspect=True)
    for attempt, results in concluded:
        completer = Completer(db)
        completer.hold(attempt.claim)
        completer.add(attempt.claim, results)
        saved = completer.finish()
        reporting.log_results(attempt.subscriber, saved)
        reporting.send_finished(attempt, attempt.deliveries, saved)
    db.wake_managers()
    return not held.exists()


def _blamed(db: Backend, ended: WorkerExit, ids: list[int]) -> set[int]:
    """The deliveries whose handler was running at the crash."""
    blamed = {id for stuck in ended.stuck for id in stuck.delivery_ids}
    if ended.crash:
        blamed.update(call.delivery_id for call in ended.in_flight)
        # The status file shows only the first delivery of a batch.
        batched = [name for one in get_registry().subscribers if one.batch for name in one.names]
        same_claim = Q(token__in=[call.token for call in ended.in_flight], subscriber__in=batched)
        blamed.update(db.deliveries.filter(same_claim, id__in=ids).values_list("id", flat=True))
    return blamed.intersection(ids)


def _timeouts(db: Backend, ended: WorkerExit, blamed: set[int]) -> Iterator[_Concluded]:
    for stuck in ended.stuck:
        ids, subscriber = blamed.intersection(stuck.delivery_ids), get_registry().subscriber(stuck.subscriber)
        # A batch has no single culprit. Its deliveries become suspects, which run one by one.
        if not (ids and subscriber and stuck.at_fault) or (subscriber.batch and not ended.isolated):
            continue
        # A follower must not end ahead of deliveries that will run again. It too becomes a suspect.
        if policy_for(subscriber).keeps_order and _is_behind_another(db, subscriber, ids):
            continue
        attempt = _attempt_of(db, subscriber, stuck.token, db.load(list(ids)))
        attempt.timer.started, attempt.timer.limit, attempt.hung_at = stuck.started, stuck.limit, stuck.stack
        results = attempt.conclude(None)
        for result in results:
            # A handler that was merely stuck harms no other, so its retry needs no isolated worker.
            result.suspect = ended.isolated or ended.crash is not None
        yield attempt, results


def _is_behind_another(db: Backend, subscriber: Subscriber, ids: set[int]) -> bool:
    return any(head.id not in ids for head in order.heads(db, subscriber.names, ids).values())


def _crashes(db: Backend, ended: WorkerExit, blamed: set[int]) -> Iterator[_Concluded]:
    """Charge a suspect that ran alone. Yields its failure if that was its last chance."""
    if not (ended.isolated and ended.crash and blamed) or ended.stuck:
        return
    call = ended.in_flight[0]
    [delivery] = db.load([call.delivery_id])
    if delivery.awaits_on_failure:
        # The crash was in the `on_failure` function, which uses no attempt. The next claim counts crashes.
        return
    error = WorkerCrashed(f"The worker {ended.crash} while running only this delivery.")
    failure, seconds = describe_error(error, ended.stacks[delivery.id]), ended.ended_at - call.started
    subscriber = get_registry().subscriber(ended.running[0])
    if subscriber is None or delivery.crashes < MOST_CRASHES:
        transitions.record_crash(db, delivery, failure, db.now(), seconds)
        return
    failed = Result(delivery, Outcome.FAILED, seconds=seconds, error=error, failure=failure, suspect=True)
    attempt = _attempt_of(db, subscriber, call.token, [delivery])
    yield attempt, [with_on_failure(attempt.claim, failed)]


def _attempt_of(
    db: Backend, subscriber: Subscriber, token: int, deliveries: list[ClaimedDelivery]
) -> Attempt:
    """The dead worker's attempt, under its token. Its lease has no time left to wait for locked rows."""
    claim = Claim(db, policy_for(subscriber), Lease(token, 0), db.now(), [deliveries])
    claim.open_seconds = seconds_open(db, claim.policy.breakers, claim.calls, claim.claimed_at)
    return Attempt(claim, deliveries)
