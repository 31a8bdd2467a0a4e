"""What came of an attempt. Deciding it writes nothing; the completer stores it as a separate step."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import msgspec

from django_domain_events.backends.errors import lost_a_conflict, waited_for_lock
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.declarations.subscribers.retry import BackOff, RetryLater
from django_domain_events.declarations.subscribers.steps import Continue
from django_domain_events.exceptions import Discard, EventChainTooDeep, GiveUp, HandlerTimeout
from django_domain_events.failures import Failure, Stack, describe_error, message_of
from django_domain_events.handling.excuses import Trouble, use_excuse
from django_domain_events.models.delivery import FailedAttempt, OnFailure
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.plan import Routing
from django_domain_events.queue.transitions import FinalFailure
from django_domain_events.redaction import Redactor

_CONFLICT_RETRY_SECONDS = 0.25
# After a refused connection, the wait is half of the time for which that has gone on, within these bounds.
_LEAST_REFUSAL_SECONDS, _MOST_REFUSAL_SECONDS = 0.25, 10


class Outcome(StrEnum):
    SUCCEEDED = "succeeded"
    RETRYING = "retrying"
    # RetryLater: no attempt is used up.
    POSTPONED = "postponed"
    # The handler returned Continue. No attempt is used up.
    CONTINUED = "continued"
    FAILED = "failed"
    DISCARDED = "discarded"
    # Given back without using an attempt, as when its batch is split.
    RELEASED = "released"


@dataclass(slots=True, eq=False)
class Result:
    delivery: ClaimedDelivery
    outcome: Outcome
    # False when the outcome was decided without an attempt.
    attempted: bool = True
    seconds: float = 0.0
    # Seconds until it is due again. With None, a released delivery keeps its first due time.
    wait: float | None = None
    error: BaseException | None = None
    failure: Failure | None = None
    # Why it was discarded or released, for `last_error`.
    reason: str = ""
    # The result is stored already, usually by the handler's own transaction.
    committed: bool = False
    # The handler may have ended its process, so the delivery's next attempt runs alone.
    suspect: bool = False
    max_batch: int | None = None
    # For a delivery that was stored unrouted: the key and partition that its functions have now given.
    routing: Routing | None = None
    # For the log: the trouble with the database for which it has used no attempt.
    excuse: str = ""
    # For the first result of a call whose failure breakers count: the ids of all its deliveries.
    failed_call: Sequence[int] = ()
    # What its BackOff has asked for.
    hold_seconds: float = 0.0
    # Where there is a breaker: when it reached the completer, in epoch seconds.
    ended_at: float = 0.0
    # It may change a breaker or a hold, so it does not wait for the rest of its claim.
    is_urgent: bool = False
    # What the subscriber's `on_failure` has done, or has yet to do, about this failure.
    on_failure: OnFailure | None = None
    # What the handler returned, if it has more steps.
    next_step: Continue | None = None

    @property
    def is_counted(self) -> bool:
        """A failure that awaits `on_failure` counts later, as what the function makes of it."""
        return self.outcome is not Outcome.RELEASED and self.on_failure is not OnFailure.DUE

    @property
    def is_final_failure(self) -> bool:
        """Once such a result is stored, `delivery_failed` is sent."""
        if self.on_failure is None:
            return self.outcome is Outcome.FAILED
        return self.on_failure is not OnFailure.DUE


def outcome_for_error(
    claim: Claim,
    deliveries: list[ClaimedDelivery],
    error: BaseException,
    seconds: float,
    stack: Stack | None = None,
) -> list[Result]:
    """The results of a call that raised."""
    if deliveries[0].awaits_on_failure:
        return [_outcome_for_failure_function(deliveries[0], error, seconds, stack)]
    results = _decide(claim, deliveries, error, seconds, stack)
    if isinstance(error, BackOff):
        results[0].hold_seconds = error.seconds
    elif claim.policy.has_breaker and _counts_for_breakers(claim, deliveries[0], error):
        results[0].failed_call = [row.id for row in deliveries]
    return results


def with_on_failure(claim: Claim, result: Result) -> Result:
    """Apply the option to what came of a handler, or of its crashes. It changes only a failed result."""
    option = claim.subscriber.on_failure
    if result.outcome is not Outcome.FAILED:
        return result
    if result.delivery.awaits_on_failure and (failure := result.failure):
        result.failure = failure._replace(summary=FailedAttempt.OF_FUNCTION + failure.summary)
        result.on_failure = OnFailure.DECLINED
    elif option == "discard":
        result.outcome, result.on_failure = Outcome.DISCARDED, OnFailure.DISCARDED
    elif option:
        result.on_failure = OnFailure.DUE
    return result


def final_failure_of(result: Result) -> FinalFailure:
    assert result.failure is not None
    return result.delivery, result.failure, result.seconds if result.attempted else None


def is_handlers_success(claim: Claim, result: Result) -> bool:
    """Only these count for breakers, since an expansion does not call what the handler calls."""
    has_worked = result.outcome is Outcome.SUCCEEDED or result.outcome is Outcome.CONTINUED
    return has_worked and not claim.policy.is_expansion(result.delivery.target)


def _counts_for_breakers(claim: Claim, delivery: ClaimedDelivery, error: BaseException) -> bool:
    """An error that blames the event or our own database says nothing about what the handler calls."""
    if claim.policy.is_expansion(delivery.target):
        return False
    chosen = (RetryLater, Discard, GiveUp, EventChainTooDeep, *claim.subscriber.retry.give_up_on)
    return not (isinstance(error, chosen) or _is_contention(claim, error))


def _outcome_for_failure_function(
    delivery: ClaimedDelivery, error: BaseException, seconds: float, stack: Stack | None
) -> Result:
    """The `on_failure` function has no retries, unless it has only met another transaction."""
    if waited_for_lock(error) or lost_a_conflict(error):
        return Result(delivery, Outcome.RELEASED, False, wait=_CONFLICT_RETRY_SECONDS)
    failure = describe_error(error, stack)
    return Result(delivery, Outcome.FAILED, False, seconds, error=error, failure=failure)


def _decide(
    claim: Claim, deliveries: list[ClaimedDelivery], error: BaseException, seconds: float, stack: Stack | None
) -> list[Result]:
    if isinstance(error, RetryLater):
        return _postponed(claim, deliveries, error, error.seconds, seconds)
    if _is_contention(claim, error):
        return _postponed(claim, deliveries, error, _CONFLICT_RETRY_SECONDS, seconds)
    if len(deliveries) > 1:
        # Halve the batch until the event at fault is alone. No delivery uses an attempt on the way.
        half = (len(deliveries) + 1) // 2
        return [
            Result(delivery, Outcome.RELEASED, seconds=seconds, error=error, max_batch=half)
            for delivery in deliveries
        ]
    [delivery] = deliveries
    if isinstance(error, Discard):
        return [Result(delivery, Outcome.DISCARDED, seconds=seconds, error=error, reason=message_of(error))]
    wait = None
    if not isinstance(error, GiveUp | EventChainTooDeep):
        wait = claim.subscriber.retry._wait_after(
            error=error,
            failures=delivery.failures + 1,
            timeouts=delivery.timeouts + 1 if isinstance(error, HandlerTimeout) else 0,
            age=_age(claim, delivery),
        )
    outcome = Outcome.FAILED if wait is None else Outcome.RETRYING
    failure = describe_error(error, stack)
    return [Result(delivery, outcome, seconds=seconds, wait=wait, error=error, failure=failure)]


def outcome_for_trouble(
    claim: Claim, deliveries: list[ClaimedDelivery], error: BaseException, seconds: float, trouble: Trouble
) -> list[Result]:
    """The results of a call that its database failed. Empty if it has been excused too often."""
    if trouble.is_refusal:
        wait = min(max(_age(claim, deliveries[0]) / 2, _LEAST_REFUSAL_SECONDS), _MOST_REFUSAL_SECONDS)
        results = _postponed(claim, deliveries, error, wait, seconds)
    elif pause := use_excuse(deliveries):
        results = [
            Result(row, Outcome.RELEASED, seconds=seconds, wait=pause, error=error) for row in deliveries
        ]
    else:
        return []
    results[0].excuse = trouble.describe(claim.db.alias)
    return results


def _is_contention(claim: Claim, error: BaseException) -> bool:
    if waited_for_lock(error):
        return True
    is_chosen = isinstance(error, Discard | GiveUp | HandlerTimeout)
    return claim.subscriber.atomic and lost_a_conflict(error) and not is_chosen


def _postponed(
    claim: Claim, deliveries: list[ClaimedDelivery], error: BaseException, wait: float, seconds: float
) -> list[Result]:
    """Those that are past their retry policy's age fail instead."""
    ageing = [row for row in deliveries if not row.awaits_on_failure]
    expired = {row.id for row in ageing if claim.subscriber.retry._is_expired(_age(claim, row))}
    failure = _describe_for_all(deliveries, error) if expired else None
    return [
        Result(row, Outcome.FAILED, seconds=seconds, error=error, failure=failure)
        if row.id in expired
        else Result(row, Outcome.POSTPONED, seconds=seconds, wait=wait, error=error)
        for row in deliveries
    ]


def _describe_for_all(deliveries: list[ClaimedDelivery], error: BaseException) -> Failure:
    """A page hides only the secrets of a delivery's own event. So a batch's error is stored without any."""
    failure = describe_error(error)
    if len(deliveries) == 1:
        return failure
    redactor = Redactor(
        *(msgspec.json.decode(part) for row in deliveries for part in (row.data, row.metadata))
    )
    return failure._replace(
        summary=redactor.redact(failure.summary), traceback=redactor.redact(failure.traceback)
    )


def _age(claim: Claim, delivery: ClaimedDelivery) -> float:
    since = delivery.retrying_since
    return (claim.now() - since).total_seconds() - claim.open_seconds.get(delivery.id, 0) if since else 0.0
