"""Lets a remote worker claim quick calls straight from the database, after the call of a message.

A message costs as much as hundreds of quick calls. Only the worker knows how quick they are, so it decides.
A message stays one call, which spreads slow calls over all workers, and is all that older workers can read.
"""

import math
from collections import defaultdict

from django.db import transaction

from django_domain_events.backends import pools
from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import ClaimRequest, Lease, PartitionUse
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.queue.claims import Claim, claim_due
from django_domain_events.queue.leases import has_fingerprint
from django_domain_events.queue.messages import TaskMessage, recall
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.runners.base import FreedSlot

# A claim is sized to run for this long, since the queue's other tasks wait for it.
_TARGET_SECONDS, _MOST_ROWS = 0.05, 500
# If a message's call had been due for less than this, the workers keep up, and some may be idle.
_BEHIND_SECONDS = 0.1
# Celery's time limit is for the whole task. It has only a few seconds more than one call may need.
_LATEST_SECONDS = 1
_LOCK_WAIT_SECONDS = 0.05
# A gate's preparation has no timeout, so it is left to managers. Claims that ask for one stop for this long.
_PUT_OFF_SECONDS = 30


class DirectClaims:
    """Learns how long each subscriber's calls take in one remote worker."""

    def __init__(self) -> None:
        # A subscriber counts as slow at first, so one quick call is not enough for a claim.
        self._seconds_per_call: defaultdict[Subscriber, float] = defaultdict(lambda: _TARGET_SECONDS)
        self._put_off_until: defaultdict[Subscriber, float] = defaultdict(lambda: -math.inf)

    def ran(self, slot: FreedSlot) -> None:
        """The earlier estimate counts as one call, so it takes several quick calls to forget a slow one."""
        earlier = self._seconds_per_call[slot.claim.subscriber]
        self._seconds_per_call[slot.claim.subscriber] = (earlier + slot.seconds) / (1 + slot.calls_run)

    def claim_after(self, message: TaskMessage, finished: Claim, lease: Lease) -> Claim | None:
        """The calls to run in turn, once a message's claim is `finished`. None if messages serve better."""
        db, policy, calls = finished.db, finished.policy, self._count_calls(finished.policy)
        if calls < 2 or not self._may_follow(message, finished):
            return None
        request = ClaimRequest(
            policy.subscriber.name,
            lease,
            calls,
            # An overdue message looks like an expired lease. Only a manager can send it again.
            rescue_expired=False,
            lock_wait=_LOCK_WAIT_SECONDS,
            partitions=None if finished.calls[0][0].partition_key is None else PartitionUse(),
            in_remote_worker=True,
        )
        due = claim_due(db, policy, request)
        if due.preparation:
            self._put_off_until[policy.subscriber] = due.clock() + _PUT_OFF_SECONDS
            return None
        if claim := due if due.calls else _claim_from_queue(db, policy, request):
            claim.slots, claim.size_is_guess = 1, True
        return claim

    def _count_calls(self, policy: DeliveryPolicy) -> int:
        per_second = min(1 / max(self._seconds_per_call[policy.subscriber], 1e-6), policy.starts_per_second)
        return int(min(per_second * _TARGET_SECONDS, _MOST_ROWS / policy.batch_size))

    def _may_follow(self, message: TaskMessage, finished: Claim) -> bool:
        waited = finished.claimed_at - finished.calls[0][0].first_due_at
        return (
            waited.total_seconds() > _BEHIND_SECONDS
            and finished.age() < _LATEST_SECONDS
            and finished.clock() > self._put_off_until[finished.subscriber]
            # During a deploy, the manager may enforce an order or a limit that this worker's code lacks.
            and has_fingerprint(message.token, finished.policy.fingerprint)
            # Behind a slow call, it takes a second connection to give the other calls back.
            and pools.size(finished.db.connection) != 1
        )


def _claim_from_queue(db: Backend, policy: DeliveryPolicy, request: ClaimRequest) -> Claim | None:
    """Claim calls whose messages still wait, so that the end of a backlog does not take a task for each."""
    with db.writing():
        if not (recalled := recall(db, request.name, request.calls)):
            return None
        claim = claim_due(db, policy, request)
        if {row.id for call in claim.calls for row in call}.issuperset(recalled):
            return claim
        # A manager would send the others again, and their stale messages would fill the queue.
        transaction.set_rollback(True, db.alias)
        return None
