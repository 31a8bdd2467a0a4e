"""Turns results into transitions, for the completer.

Every write is conditional on the claim's token, so it is safe to try again.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from django_domain_events.backends import errors
from django_domain_events.backends.base import Backend
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.failures import SUMMARY_LIMIT, describe_error
from django_domain_events.handling.endings import endings_of, may_change_breakers
from django_domain_events.handling.outcomes import Outcome, Result, final_failure_of
from django_domain_events.handling.pending_results import Piece
from django_domain_events.handling.storing_order import note_stored, storable_in_order
from django_domain_events.models.delivery import OnFailure
from django_domain_events.queue import transitions
from django_domain_events.queue.attempts import NewAttempt, keep_attempts
from django_domain_events.queue.breakers.recording import Recorded, record
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.locks import SubscriberLock, try_lock_subscriber
from django_domain_events.queue.plan import plan_delivery
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.queue.transitions import FailedCall
from django_domain_events.text import in_ascii, one_line

logger = logging.getLogger("django_domain_events")

# How long results wait for their subscriber's lock, before they are stored without it. A chore finds the
# successor that this may strand, but nothing makes up for what a breaker or a hold has missed.
_ORDER_LOCK_SECONDS, _BREAKER_LOCK_SECONDS = 0.25, 5
# Fewer are not worth a transaction of their own.
_MANY_SUCCESSES = 100


class RefusedTogether(Exception):
    """The database refuses a value in one of several results. None was stored."""


class SubscriberLocked(Exception):
    """Someone else has the subscriber's lock. The results must be offered again."""


class LockWait(NamedTuple):
    """The longest that one try may wait for the subscriber's lock, and how long earlier tries have."""

    seconds: float = math.inf
    so_far: float = 0


class Stored(NamedTuple):
    saved: list[Result]
    # Someone has locked these rows, as an uncommitted `cancel` does. Store them again later.
    locked: list[Result]
    # The lease ran out and another worker has taken over.
    lost: list[Result]
    # The database refuses these in every form. Their leases are left to run out.
    refused: Sequence[Result] = ()
    # What the whole piece has done to breakers and holds.
    recorded: Recorded | None = None


def store(piece: Piece, lock_wait: LockWait) -> dict[Claim, Stored]:
    """Store results of one subscriber, in a number of statements that does not grow with theirs."""
    claim, results = next(iter(piece.items()))
    try:
        if claim.policy.keeps_order and not claim.policy.has_breaker:
            _commit_successes(piece)
        return _store_together(piece, lock_wait)
    except Exception as error:
        # Inside a test's transaction, the error has made every further statement impossible.
        if not errors.refused_a_value(error) or claim.db.connection.in_atomic_block:
            raise
        if len(piece) > 1 or len(results) > 1:
            raise RefusedTogether from error
    return _store_in_ascii(claim, results[0], lock_wait)


def _commit_successes(piece: Piece) -> None:
    """Only unblocking their successors needs the lock. So a claim can go on while successes are stored."""
    for claim, results in piece.items():
        new = [r for r in results if r.outcome is Outcome.SUCCEEDED and not r.committed]
        if len(new) >= _MANY_SUCCESSES and len(new) == len(results):
            with claim.db.writing():
                saved = _save_successes(claim, storable_in_order(claim, results))
            for result in results:
                result.committed = result.delivery.id in saved


def _store_in_ascii(claim: Claim, result: Result, lock_wait: LockWait) -> dict[Claim, Stored]:
    """Every character set holds ASCII."""
    try:
        return _store_together({claim: [_in_ascii(result)]}, lock_wait)
    except Exception as error:
        if not errors.refused_a_value(error):
            raise
        refusal = one_line(describe_error(error).summary)
    message = "The database refuses the result of delivery %d of %s, which runs again when its lease ends. %s"
    logger.error(message, result.delivery.id, claim.subscriber.name, refusal)
    return {claim: Stored([], [], [], [result])}


def _in_ascii(result: Result) -> Result:
    failure = result.failure and result.failure.in_ascii()
    return replace(result, failure=failure, reason=in_ascii(result.reason, SUMMARY_LIMIT))


def _store_together(piece: Piece, lock_wait: LockWait) -> dict[Claim, Stored]:
    db, policy = next((claim.db, claim.policy) for claim in piece)
    results = [result for results in piece.values() for result in results]
    ordered = [r.delivery.id for r in results if r.delivery.key or r.delivery.position is not None]
    only_successes = all(result.outcome is Outcome.SUCCEEDED for result in results)
    is_one_step = only_successes and not ordered and (len(piece) == 1 or all(r.committed for r in results))
    counts = (policy.has_breaker or not only_successes) and may_change_breakers(db, policy, results)
    with nullcontext() if is_one_step and not counts else db.writing():
        lock = None
        if counts:
            lock = _lock(db, policy, lock_wait, _BREAKER_LOCK_SECONDS)
        elif policy.keeps_order and not is_one_step:
            # A claim could block a successor just after this has looked for one. The lock prevents that.
            _lock(db, policy, lock_wait, _ORDER_LOCK_SECONDS)
        storable = {claim: storable_in_order(claim, results) for claim, results in piece.items()}
        saved = {claim: _save_successes(claim, results) for claim, results in storable.items()}
        cancelled = _save_others(db, policy, storable, saved)
        transitions.unblock_successors(db, ordered)
        recorded = record(lock, policy.breakers, endings_of(piece, saved, set(cancelled))) if lock else None
    for claim, part in storable.items():
        note_stored(claim, part, saved[claim])
    for result in cancelled:
        result.outcome, result.on_failure = Outcome.DISCARDED, None
    stored = _sort_out(db, piece, saved)
    return {claim: part._replace(recorded=recorded) for claim, part in stored.items()} if recorded else stored


def _lock(db: Backend, policy: DeliveryPolicy, wait: LockWait, longest: float) -> SubscriberLock | None:
    """None once the results have waited for `longest`. Raises SubscriberLocked if they should try again."""
    lock = try_lock_subscriber(db, policy.subscriber.names, min(wait.seconds, longest))
    if lock is None and wait.so_far + wait.seconds < longest:
        raise SubscriberLocked
    return lock


def _sort_out(db: Backend, piece: Piece, saved: Mapping[Claim, set[int]]) -> dict[Claim, Stored]:
    unsaved = {
        claim: [result for result in results if result.delivery.id not in saved[claim]]
        for claim, results in piece.items()
    }
    if not (ids := [result.delivery.id for results in unsaved.values() for result in results]):
        return {claim: Stored(results, [], []) for claim, results in piece.items()}
    with db.read_committed():
        tokens = dict(db.deliveries.filter(id__in=ids).values_list("id", "token"))
    return {
        claim: Stored(
            [result for result in results if result.delivery.id in saved[claim]],
            [result for result in unsaved[claim] if tokens.get(result.delivery.id) == claim.lease.token],
            [result for result in unsaved[claim] if tokens.get(result.delivery.id) != claim.lease.token],
        )
        for claim, results in piece.items()
    }


def _save_successes(claim: Claim, results: Sequence[Result]) -> set[int]:
    ids = [r.delivery.id for r in results if r.outcome is Outcome.SUCCEEDED and not r.committed]
    saved = {result.delivery.id for result in results if result.committed}
    return saved.union(transitions.succeed(claim.db, claim.lease.token, ids)) if ids else saved


def _save_others(
    db: Backend, policy: DeliveryPolicy, piece: Piece, saved: Mapping[Claim, set[int]]
) -> list[Result]:
    """Adds their ids to `saved`. Returns those that someone had discarded while they ran."""
    others: dict[tuple[int, int | None], tuple[Claim, Result]] = {
        (result.delivery.id, claim.lease.token): (claim, result)
        for claim, results in piece.items()
        for result in results
        if result.outcome is not Outcome.SUCCEEDED and not result.committed
    }
    if not others:
        return []
    rows = db.deliveries.filter(id__in=[id for id, _ in others], token__in={token for _, token in others})
    locked = rows.select_for_update(skip_locked=True).values_list("id", "token", "discard_requested")
    wanted: list[Result] = []
    cancelled: list[Result] = []
    for id, token, is_cancelled in locked:
        if (id, token) in others:
            claim, result = others[id, token]
            saved[claim].add(id)
            (cancelled if is_cancelled else wanted).append(result)
    if wanted or cancelled:
        now = db.now()
        _save_releases(db, policy, [r for r in wanted if r.outcome is Outcome.RELEASED], now)
        ended = [r for r in wanted if r.outcome is not Outcome.RELEASED]
        _save_outcomes(db, [r for r in ended if r.on_failure is None], now)
        _save_on_failure(db, [r for r in ended if r.on_failure is not None], now)
        _save_cancelled(db, cancelled, now)
    return cancelled


def _save_releases(db: Backend, policy: DeliveryPolicy, results: Sequence[Result], now: datetime) -> None:
    routed = {}
    alike: defaultdict[tuple[Any, ...], list[int]] = defaultdict(list)
    for result in results:
        if result.routing:
            routed[result.delivery.id] = plan_delivery(policy, result.routing)
        else:
            alike[result.wait, result.reason, result.max_batch, result.suspect].append(result.delivery.id)
    transitions.release_routed(db, routed)
    for (wait, reason, max_batch, suspect), ids in alike.items():
        changes = {"last_error": reason, "max_batch": max_batch, "suspect": suspect}
        due_at = None if wait is None else now + timedelta(seconds=wait)
        transitions.release_blameless(db, ids, due_at=due_at, **{k: v for k, v in changes.items() if v})


def _save_outcomes(db: Backend, results: Sequence[Result], now: datetime) -> None:
    steps, postponed, crashed, failed = [], [], [], []
    reasons_by_attempted: defaultdict[bool, dict[int, str]] = defaultdict(dict)
    for result in results:
        delivery, due_at = result.delivery, now + timedelta(seconds=result.wait or 0)
        if result.next_step:
            steps.append((delivery, result.next_step))
        elif result.outcome is Outcome.POSTPONED:
            postponed.append((delivery, due_at))
        elif result.failure is None:
            reasons_by_attempted[result.attempted][delivery.id] = result.reason
        elif not result.attempted:
            crashed.append((delivery, result.failure))
        else:
            retry_at = due_at if result.outcome is Outcome.RETRYING else None
            timed_out = isinstance(result.error, HandlerTimeout)
            failed.append(
                FailedCall(delivery, result.failure, result.seconds, retry_at, timed_out, result.suspect)
            )
    transitions.end_steps(db, steps, now)
    transitions.postpone(db, postponed, now)
    transitions.give_up_on_suspects(db, crashed, now)
    transitions.record_failures(db, failed, now)
    for attempted, reasons in reasons_by_attempted.items():
        transitions.discard_each(db, reasons, attempted=attempted)


def _save_on_failure(db: Backend, results: Sequence[Result], now: datetime) -> None:
    """What a function has decided is stored already, by its own transaction."""
    declined = [
        NewAttempt(r.delivery.id, r.delivery.attempt_number, r.failure, r.seconds)
        for r in results
        if r.on_failure is OnFailure.DECLINED and r.failure
    ]
    transitions.fail_after_function(db, declined, now)
    new = [final_failure_of(r) for r in results if r.failure and r.on_failure is not OnFailure.DECLINED]
    transitions.record_final_failures(db, new, now)
    transitions.discard_after_failure(
        db, [r.delivery.id for r in results if r.on_failure is OnFailure.DISCARDED]
    )
    for suspect in (False, True):
        # A worker calls the function when it claims them again.
        due = [r.delivery.id for r in results if r.on_failure is OnFailure.DUE and r.suspect is suspect]
        transitions.release(db, due, suspect=suspect)


def _save_cancelled(db: Backend, results: Sequence[Result], now: datetime) -> None:
    """Someone discarded them while they ran, so whatever came of the attempt, they are not retried."""
    attempts = {
        r.delivery.id: NewAttempt(r.delivery.id, r.delivery.attempts + 1, r.failure, r.seconds)
        for r in results
        if r.failure
    }
    if attempts:
        # An erased event's content must not come back in an error text.
        unerased = db.deliveries.filter(id__in=attempts, event__erased_at=None).values_list("id", flat=True)
        keep_attempts(db, [attempts[id] for id in unerased], now)
    for result in results:
        if result.next_step:
            transitions.keep_checkpoint(db, result.delivery.id, result.next_step)
    free = (Outcome.RELEASED, Outcome.POSTPONED, Outcome.CONTINUED)
    charged = {result.delivery.id for result in results if result.attempted and result.outcome not in free}
    transitions.discard(db, sorted(charged), attempted=True)
    transitions.discard(db, [result.delivery.id for result in results if result.delivery.id not in charged])
