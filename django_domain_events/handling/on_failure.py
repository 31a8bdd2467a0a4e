"""Calls a subscriber's `on_failure` function, on the thread or task that ran its handler.

The failure is stored first. So if this process ends, the delivery's next claim calls the function, and does
not call the handler again. A failure that the supervisor finds reaches the function in the same way.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext

from django.db import transaction
from msgspec import structs

from django_domain_events import activation
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.on_failure import call_on_failure
from django_domain_events.exceptions import HandlerTimeout
from django_domain_events.handling import activating, publisher, reporting
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.error_copies import copy_of_error
from django_domain_events.handling.outcomes import Outcome, Result, final_failure_of
from django_domain_events.handling.transactions import refuse_marked_transaction, with_acknowledgement
from django_domain_events.models.delivery import OnFailure
from django_domain_events.queue import transitions
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.envelopes import envelope_of


def failure_calls(attempt: Attempt, results: list[Result]) -> Iterator["FailureCall"]:
    """A call for each of the attempt's results that awaits the function."""
    for result in results:
        # A handler that timed out may still be running on this thread, so the function waits for a new claim.
        if result.on_failure is OnFailure.DUE and attempt.hung_at is None:
            yield (call := FailureCall(attempt.claim, result))
            # The runner tidies up by what it finds in the handler's attempt.
            attempt.hung_at = call.hung_at
            attempt.was_cut_short |= call.was_cut_short


class FailureCall(Attempt):
    """One call of the function, for one delivery. It has the subscriber's whole timeout."""

    def __init__(self, claim: Claim, failed: Result) -> None:
        # A copy, since the statistics and `delivery_failed` describe the delivery as it was claimed.
        super().__init__(claim, [structs.replace(failed.delivery)])
        self._failed = failed
        #: The name of the event that it has published.
        self._published: str | None = None

    def call(self) -> None:
        """Takes the handler's place. Raises what the function raises, and InvalidEvent."""
        db, is_atomic = self.claim.db, self.subscriber.atomic
        self._store_failure()
        with ExitStack() as stack:
            if is_atomic:
                stack.enter_context(with_acknowledgement(self, self._acknowledge))
            elif db.connection.in_atomic_block:
                # In a TestCase, the function's failed query must not undo the stored failure.
                stack.enter_context(transaction.atomic(db.alias))
            if activation.is_configured():
                stack.enter_context(activating.around_handler(self))
            event = self._event()
            # The function may have caught its timeout, or be in a thread that nothing could interrupt.
            if self.hung_at is not None:
                raise HandlerTimeout
            refuse_marked_transaction(self)
            with nullcontext() if is_atomic else with_acknowledgement(self, self._acknowledge):
                if event is not None:
                    self._published = publisher.publish_value(event, self.tenant).name

    def update_result(self, error: BaseException | None) -> None:
        """Change the failed result, given what `call` raised. Its error stays the handler's."""
        result, [own] = self._failed, self.conclude(error)
        if not self.deliveries[0].awaits_on_failure:
            # The failure could not be stored here, so the completer stores it.
            return
        if not self.committed:
            reporting.log_results(self.subscriber, [own])
            result.outcome, result.on_failure, result.failure = own.outcome, own.on_failure, own.failure
            result.attempted, result.wait = False, own.wait
            return
        result.committed, result.on_failure = True, OnFailure.DECLINED
        if self._published:
            result.outcome, result.on_failure = Outcome.DISCARDED, OnFailure.PUBLISHED
            reporting.log_failure_event(self.subscriber, result, self._published)
        if error is not None:
            reporting.log_error_after_commit(self.subscriber, result, error)

    def _store_failure(self) -> None:
        db, [delivery] = self.claim.db, self.deliveries
        held = db.deliveries.filter(id=delivery.id, token=self.claim.lease.token, discard_requested=False)
        if delivery.awaits_on_failure:
            if (stored := held.values_list("error_class", "last_error").first()) is None:
                raise AttemptAborted
            self._failed.error = copy_of_error(*stored)
            return
        with db.turn_to_write(self.subscriber.name, self.timer.give_back), db.writing():
            if not transitions.lock(held, wait=True):
                raise AttemptAborted
            transitions.record_final_failures(db, [final_failure_of(self._failed)], db.now())
        delivery.on_failure_state = OnFailure.DUE
        delivery.attempts += self._failed.attempted

    def _event(self) -> object:
        [delivery] = self.deliveries
        route = get_registry().route(self.subscriber, delivery.name)
        if route is None or delivery.version > route.version:
            # The delivery failed in a worker whose code knows this event. Leave the function to that code.
            raise AttemptAborted
        assert self._failed.error is not None
        # Decoded anew, since the handler may have changed its own copy.
        payload = route.read(delivery.data, delivery.version)
        envelope = envelope_of(delivery, delivery.target)
        return call_on_failure(self.subscriber.on_failure, payload, self._failed.error, envelope)

    def _acknowledge(self, attempt: Attempt, addresses: Sequence[str]) -> bool:
        db, token, [delivery] = self.claim.db, self.claim.lease.token, self.deliveries
        return transitions.end_after_function(db, token, delivery.id, has_published=bool(self._published))
