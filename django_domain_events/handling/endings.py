"""What breakers and holds are told of the results that are being stored."""

from collections.abc import Mapping, Sequence

from django_domain_events.backends.base import Backend
from django_domain_events.handling.outcomes import Result, is_handlers_success
from django_domain_events.handling.pending_results import Piece
from django_domain_events.queue.breakers.counting import Ending
from django_domain_events.queue.breakers.recording import are_healthy
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import DeliveryPolicy


def may_change_breakers(db: Backend, policy: DeliveryPolicy, results: Sequence[Result]) -> bool:
    """Whether storing these results needs the subscriber's lock, to change a breaker or a hold."""
    if any(result.failed_call or result.hold_seconds for result in results):
        return True
    keys = {result.delivery.partition for result in results}
    return policy.has_breaker and not are_healthy(db, policy.breakers, list(keys))


def endings_of(piece: Piece, saved: Mapping[Claim, set[int]], cancelled: set[Result]) -> list[Ending]:
    """Only saved results count. One that has come after its lease changes nothing."""
    return [
        Ending(
            result.delivery.id,
            result.delivery.partition,
            # An erase cancels running deliveries, and the text that it has removed must not come back.
            None if result in cancelled else result.delivery.partition_text,
            result.delivery.tenant,
            result.ended_at,
            is_handlers_success(claim, result),
            result.failed_call,
            result.hold_seconds,
        )
        for claim, results in piece.items()
        for result in results
        if result.delivery.id in saved[claim]
    ]
