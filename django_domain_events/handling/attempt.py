"""One call of a handler: its deliveries, its arguments, its time and its results."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import UUID

import msgspec
from django.db import InterfaceError, OperationalError

from django_domain_events import scope
from django_domain_events.backends.errors import lost_a_conflict
from django_domain_events.backends.rows import ClaimedDelivery
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.routes import Route
from django_domain_events.declarations.subscribers.retry import RetryLater
from django_domain_events.declarations.subscribers.steps import Continue
from django_domain_events.durations import describe
from django_domain_events.exceptions import Discard, DomainEventsError, GiveUp, HandlerTimeout, WorkerCrashed
from django_domain_events.failures import Stack, describe_error
from django_domain_events.handling.context import DeliveryContext
from django_domain_events.handling.excuses import SILENCE, Trouble, trouble_behind
from django_domain_events.handling.outcomes import (
    Outcome,
    Result,
    outcome_for_error,
    outcome_for_trouble,
    with_on_failure,
)
from django_domain_events.handling.timer import Timer
from django_domain_events.models.delivery import OnFailure
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.leases import lease_seconds
from django_domain_events.scope import Cause

MOST_CRASHES = 3
# How long a delivery is put back for, when this code does not know its event.
_UNKNOWN_WAIT_SECONDS = 10


class AttemptAborted(BaseException):
    """The attempt could not start, or could not count, through no fault of the handler's."""

    def __init__(self, wait: float | None = 0.25) -> None:
        #: Seconds until its deliveries are due again. With None they keep their first due time.
        self.wait = wait


class UnknownToThisCode(AttemptAborted):
    """This process lacks the delivery's code, as in a rolling deploy. It waits, and uses no attempt."""

    def __init__(self, lacking: str) -> None:
        """`lacking` completes the sentence of `reason`."""
        super().__init__(_UNKNOWN_WAIT_SECONDS)
        self.reason = f"Waiting for a manager in whose code {lacking}."

    def result(self, delivery: ClaimedDelivery) -> Result:
        # The reason would replace the stored error, which an `on_failure` function has yet to get.
        reason = "" if delivery.awaits_on_failure else self.reason
        return Result(delivery, Outcome.RELEASED, False, wait=self.wait, reason=reason)


class Attempt:
    """Only the thread or task that runs an attempt changes it, apart from what the watchdog notes."""

    def __init__(self, claim: Claim, deliveries: list[ClaimedDelivery]) -> None:
        self.claim, self.subscriber = claim, claim.policy.subscriber
        #: The deliveries that have no result yet. The handler gets these.
        self.deliveries = deliveries
        self.results: list[Result] = []
        extend_lease = None if claim.policy.renews_lease else partial(_extend_lease, claim, deliveries)
        self.timer = Timer(self.subscriber.timeout, claim.clock, extend_lease)
        #: The stack at which time ran out. This decides the outcome, since a handler can catch its timeout.
        self.hung_at: Stack | None = None
        #: A query of the handler's got no answer from the events' database, and was cut off.
        self.met_silence = False
        #: An atomic handler's transaction has committed, and its acknowledgement with it.
        self.committed = False
        #: What the handler returned, if it has more steps.
        self.next_step: Continue | None = None
        #: What the call comes to unless it raises.
        self.outcome = Outcome.SUCCEEDED
        #: A timeout or a database's failure has ended the call, perhaps halfway into or out of `atomic()`.
        self.was_cut_short = False
        self._contexts: dict[int, DeliveryContext] = {}
        self._routes: dict[str, Route] = {}
        self._excused: list[Result] | None = None

    @property
    def database_alias(self) -> str:
        return self.claim.db.alias

    @property
    def tenant(self) -> str | None:
        """The tenant of the attempt's events, which all have the same."""
        return (self.deliveries[-1] if self.deliveries else self.results[-1].delivery).tenant

    @property
    def is_expansion(self) -> bool:
        """It runs the subscriber's `targets` function, and not its handler."""
        return bool(self.deliveries) and self.claim.policy.is_expansion(self.deliveries[0].target)

    def context(self, delivery: ClaimedDelivery) -> DeliveryContext:
        if delivery.id not in self._contexts:
            self._contexts[delivery.id] = DeliveryContext(
                self.subscriber.name, delivery, self.timer, self.claim.now
            )
        return self._contexts[delivery.id]

    def cause(self) -> Cause:
        """For a batch: its last event, with the metadata that all of its events share."""
        deliveries = self.deliveries or [self.results[-1].delivery]
        *others, last = [msgspec.json.decode(delivery.metadata) for delivery in deliveries]
        shared = {name: value for name, value in last.items() if all(o.get(name) == value for o in others)}
        event = deliveries[-1]
        depth = max(row.chain_depth for row in deliveries)
        return Cause(event.uuid, event.correlation_id, depth, shared, self.subscriber.name)

    def skip_unrunnable(self) -> None:
        """Give a result to the deliveries that must not be attempted. Runs none of the project's code."""
        self._keep_undecided(self._result_if_unrunnable)
        if len(self.deliveries) > 1:
            # Claims keep tenants apart, but a manager of an older release may have sent this batch.
            self._keep_undecided(partial(_release_if_other_context, self.deliveries[0]))

    def upgrades_or_routes(self) -> bool:
        """Whether `arguments` will call an upgrade, `when` or key function."""
        return any(row.unrouted or row.version < self._routes[row.name].version for row in self.deliveries)

    def arguments(self) -> tuple[Any, ...]:
        """Decode the events. An event that cannot be decoded gets its result here, and is left out."""
        payloads: list[Any] = []
        self._keep_undecided(lambda delivery: self._decode(delivery, payloads))
        if not payloads:
            return ()
        if not self.subscriber.takes_context:
            return (payloads if self.subscriber.batch else payloads[0],)
        contexts = [self.context(delivery) for delivery in self.deliveries]
        return (payloads, contexts) if self.subscriber.batch else (payloads[0], contexts[0])

    def take_returned(self, returned: object) -> None:
        """Note a `Continue`. Raises for a value that shows a mistake, and ignores any other."""
        if returned is None:
            return
        if isinstance(returned, Continue):
            if self.subscriber.batch:
                raise GiveUp(
                    "A batch handler cannot return Continue, because a checkpoint belongs to one delivery. "
                    "Remove batch=True."
                )
            self.outcome, self.next_step = Outcome.CONTINUED, returned
        elif returned is Continue:
            raise DomainEventsError("The handler returned the class Continue. Return Continue(checkpoint).")
        elif inspect.iscoroutine(returned) and not self.subscriber.is_async:
            returned.close()
            raise DomainEventsError(
                "The handler returned a coroutine, which nothing would await. Make the handler `async def`, "
                "along with any decorator's wrapper around it."
            )

    def conclude(self, error: BaseException | None) -> list[Result]:
        """The results of all its deliveries, given what the call raised."""
        seconds = max(self.timer.elapsed(), 0)
        self.was_cut_short = self.hung_at is not None or (error is not None and _is_database_failure(error))
        if not self.deliveries:
            return self.results
        if self.committed or (error is None and self.hung_at is None):
            return self.results + [
                Result(row, self.outcome, True, seconds, committed=self.committed, next_step=self.next_step)
                for row in self.deliveries
            ]
        if isinstance(error, UnknownToThisCode):
            return self.results + [error.result(row) for row in self.deliveries]
        if isinstance(error, AttemptAborted):
            trouble = self._trouble(error)
            excuse = trouble.describe(self.database_alias) if trouble else ""
            return self.results + [
                Result(row, Outcome.RELEASED, wait=error.wait, excuse=excuse) for row in self.deliveries
            ]
        if self.hung_at is not None or error is None:
            error = self._timeout_error(error)
        # Tracing concludes an attempt too, and that must not use a second excuse.
        if self._excused is None and (trouble := self._trouble(error)):
            self._excused = outcome_for_trouble(self.claim, self.deliveries, error, seconds, trouble)
        own = self._excused or outcome_for_error(self.claim, self.deliveries, error, seconds, self.hung_at)
        return self.results + [with_on_failure(self.claim, result) for result in own]

    def _trouble(self, error: BaseException) -> Trouble | None:
        """How the events' database has failed the handler, unless the handler has chosen its outcome."""
        if isinstance(error, Discard | GiveUp | RetryLater):
            return None
        if self.met_silence:
            return SILENCE
        # A connection that broke after the timeout was broken by the watchdog.
        return trouble_behind(error, self.database_alias) if self.hung_at is None else None

    def _timeout_error(self, surfaced: BaseException | None) -> HandlerTimeout:
        error = HandlerTimeout(
            f"{self.subscriber.name} was still running after {describe(self.timer.limit)}. "
            "If it needs longer, raise timeout= in its @subscribe or call context.set_timeout(), "
            f"up to MAX_TIMEOUT ({describe(get_settings().max_timeout)})."
        )
        if surfaced is None:
            return error
        error.__context__ = surfaced.__context__ if isinstance(surfaced, HandlerTimeout) else surfaced
        return error.with_traceback(surfaced.__traceback__)

    def _keep_undecided(self, decide: Callable[[ClaimedDelivery], Result | None]) -> None:
        """Keep the deliveries for which `decide` has no result. An ordered key stops at its first result."""
        if len(self.deliveries) == 1:
            # A shortcut for the common call. The loop below would do the same, more slowly.
            if result := decide(self.deliveries[0]):
                self.deliveries, self.results = [], [*self.results, result]
            return
        kept, decided = [], []
        stopped_keys: set[UUID | None] = set()
        for delivery in self.deliveries:
            if stopped_keys and delivery.key in stopped_keys:
                decided.append(Result(delivery, Outcome.RELEASED, False))
            elif (result := decide(delivery)) is None:
                kept.append(delivery)
            else:
                decided.append(result)
                if self.claim.policy.keeps_order and delivery.key:
                    stopped_keys.add(delivery.key)
        self.deliveries, self.results = kept, self.results + decided

    def _result_if_unrunnable(self, delivery: ClaimedDelivery) -> Result | None:
        if delivery.discard_requested:
            return Result(delivery, Outcome.DISCARDED, False)
        if delivery.crashes > MOST_CRASHES:
            culprit = "The function" if delivery.awaits_on_failure else "The handler"
            crash = f"{culprit} took its process down {MOST_CRASHES} times while running alone."
            return self._failed_unattempted(delivery, WorkerCrashed(crash))
        if delivery.target and not self.claim.policy.has_targets:
            return UnknownToThisCode(f"{self.subscriber.name} has targets").result(delivery)
        route = get_registry().route(self.subscriber, delivery.name)
        if route and delivery.version <= route.version:
            self._routes[delivery.name] = route
            return self._awaiting_function(delivery) if delivery.awaits_on_failure else None
        unknown = f"version {delivery.version} of {delivery.name}" if route else delivery.name
        return UnknownToThisCode(f"{self.subscriber.name} takes {unknown}").result(delivery)

    def _awaiting_function(self, delivery: ClaimedDelivery) -> Result:
        if callable(self.subscriber.on_failure):
            return Result(delivery, Outcome.FAILED, False, on_failure=OnFailure.DUE)
        return self._failed_unattempted(delivery, GiveUp("The function was removed before it ran."))

    def _failed_unattempted(self, delivery: ClaimedDelivery, error: Exception) -> Result:
        failed = Result(delivery, Outcome.FAILED, False, error=error, failure=describe_error(error, []))
        return with_on_failure(self.claim, failed)

    def _decode(self, delivery: ClaimedDelivery, payloads: list[Any]) -> Result | None:
        try:
            payload = self._routes[delivery.name].read(delivery.data, delivery.version)
        except Exception as error:
            return outcome_for_error(self.claim, [delivery], error, 0)[0]
        if delivery.unrouted and (result := self._route_again(delivery, payload)):
            return result
        payloads.append(payload)
        return None

    def _route_again(self, delivery: ClaimedDelivery, payload: Any) -> Result | None:
        """Its `when` or key function raised at publish. With a key or a partition, it waits its turn."""
        try:
            routing = plan.route(self.claim.policy, payload, delivery, delivery.target)
        except Exception as error:
            return Result(delivery, Outcome.FAILED, error=error, failure=describe_error(error))
        if not routing.wanted:
            return Result(delivery, Outcome.DISCARDED, False, reason="Its `when` is false.")
        must_wait = routing.key or (routing.partition and routing.partition.key != delivery.partition_key)
        return Result(delivery, Outcome.RELEASED, False, routing=routing) if must_wait else None


def current_attempt() -> Attempt | None:
    """The attempt in which the calling code runs."""
    handling = scope.handling.get()
    return handling if isinstance(handling, Attempt) else None


def _release_if_other_context(first: ClaimedDelivery, delivery: ClaimedDelivery) -> Result | None:
    is_same = delivery.tenant == first.tenant and delivery.context_key == first.context_key
    return None if is_same else Result(delivery, Outcome.RELEASED, False)


def _is_database_failure(error: BaseException) -> bool:
    fault = error.__cause__ if isinstance(error, AttemptAborted) else error
    return isinstance(fault, InterfaceError | OperationalError) and not lost_a_conflict(fault)


def _extend_lease(claim: Claim, deliveries: list[ClaimedDelivery], timeout: float) -> None:
    """For a lease that no heartbeat renews. Inside an atomic handler, it also locks the rows."""
    transitions.renew(claim.db, claim.lease.token, [row.id for row in deliveries], lease_seconds(timeout))
