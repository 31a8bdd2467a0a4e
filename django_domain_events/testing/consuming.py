"""Hands one event to one subscriber, through the database and the manager's own code."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypedDict, Unpack
from uuid import UUID

from django.db.models import Model

from django_domain_events.backends import database
from django_domain_events.declarations.api.events import DomainEvent
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.event_type import MISSING
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.operations.selection import SubscriberOrName, subscriber_in_code
from django_domain_events.publishing.prepare import prepare
from django_domain_events.publishing.publication import Publication
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import policy_for
from django_domain_events.runners.inline import InlineRunner, run_here
from django_domain_events.scope import suppress_events
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current
from django_domain_events.testing.callbacks import NewCallbacks
from django_domain_events.testing.draining import handler_error
from django_domain_events.testing.effects import watch_effects

__unittest = __tracebackhide__ = True


class _Options(TypedDict, total=False):
    subject: str | Model | None
    metadata: Mapping[str, Any] | None
    tenant: "Tenant | Current"
    correlation_id: str | int | UUID | None
    using: str | None


def consume_event(
    subscriber: SubscriberOrName, event: DomainEvent | str, data: Any = MISSING, **options: Unpack[_Options]
) -> str:
    """Run one subscriber on one event now, whatever its delay and limits. Raises what the handler raises.

    Returns "succeeded", "postponed" or "discarded". Fails if the subscriber would not get the event.
    """
    delivery = _TemporaryDelivery(subscriber, event, data, **options)
    with delivery.stored():
        return _checked(delivery.run()).outcome.value


def assert_subscribes(
    subscriber: SubscriberOrName,
    event: DomainEvent | str,
    data: Any = MISSING,
    *,
    ignore: Iterable[type[Model]] = (),
    **options: Unpack[_Options],
) -> None:
    """Fail unless the subscriber gets the event, succeeds, and changes nothing when it gets it again.

    It compares the tables that the handler writes, but for the models in `ignore`, the mail outbox and the
    events published. What one delivery does is left for the test to check.
    """
    delivery = _TemporaryDelivery(subscriber, event, data, **options)
    name, atomic = delivery.subscriber.name, delivery.subscriber.atomic
    ignored = {model._meta.db_table for model in ignore}
    with delivery.stored():
        # An atomic handler is only ever repeated after a rollback, so only what survives one counts.
        with watch_effects(ignored, delivery.tenant) as first_effects:
            first = delivery.run(lose_lease=atomic)
        _require_success(name, _checked(first), Outcome.RELEASED if atomic else Outcome.SUCCEEDED)
        with watch_effects(ignored, delivery.tenant) as effects:
            second = delivery.run()
    problem = f"{name} is not idempotent. A second delivery of the same {delivery.name}"
    if (error := handler_error([second])) is not None:
        raise AssertionError(f"{problem} raised {error!r}.") from error
    if atomic:
        _require_success(name, second, Outcome.SUCCEEDED)
        effects = {alias: changes for alias, changes in effects.items() if alias in first_effects}
        problem += ", after the first was rolled back, again"
    if effects:
        raise AssertionError(problem + "".join(f"\n  {line}" for lines in effects.values() for line in lines))


def assert_ignores(
    subscriber: SubscriberOrName, event: DomainEvent | str, data: Any = MISSING, **options: Unpack[_Options]
) -> None:
    """Fail if the subscriber would get the event: it is subscribed to it, and its `when` is true."""
    delivery = _TemporaryDelivery(subscriber, event, data, **options)
    if delivery.why_not_delivered() is None:
        why = "its `when` is true" if delivery.subscriber.when else "it is subscribed to it and has no `when`"
        raise AssertionError(
            f"Expected {delivery.subscriber.name} to ignore this {delivery.name}, but {why}."
        )


class _TemporaryDelivery:
    """A delivery of one event to one subscriber.

    It does not count as a publish, and is deleted afterwards.
    """

    def __init__(
        self, subscriber: SubscriberOrName, event: DomainEvent | str, data: Any, **options: Unpack[_Options]
    ) -> None:
        self._db = database(options.pop("using", None))
        self.subscriber = subscriber_in_code(self._db, subscriber)
        self._policy = policy_for(self.subscriber)
        self._outgoing = prepare(event, data)
        self.name = self._outgoing.name
        self.tenant = given_or_current(options.pop("tenant", CURRENT))
        with suppress_events():
            others: Mapping[str, Any] = options
            publication = Publication(self._db.alias, tenant=self.tenant, **others)
            [self._new] = publication.plan([self._outgoing], pace=False)
        self._runs = 0

    def why_not_delivered(self) -> str | None:
        """Why the subscriber would not get the event. Raises what its `when` or key function raises."""
        route = get_registry().route(self.subscriber, self.name)
        if route is None:
            wanted = [getattr(each, "__name__", repr(each)) for each in self.subscriber.events]
            return f"it is subscribed only to {', '.join(wanted)}"
        payload = self._outgoing.instance if route.as_instance else self._outgoing.data
        self._routing = plan.route(self._policy, payload, self._new)
        return None if self._routing.wanted else f"its `when` is false for {payload!r}"

    @contextmanager
    def stored(self) -> Iterator[None]:
        if reason := self.why_not_delivered():
            raise AssertionError(f"{self.subscriber.name} would not get this {self.name}: {reason}.")
        db = self._db
        routing = plan.Routing(partition=self._routing.partition)
        delivery = plan.plan_delivery(self._policy, routing, wait=plan.delay_seconds(self._policy, db.now()))
        # No claim has to find it, so its partition gets no wake-up that would be left behind.
        delivery.claimable = False
        self._new.deliveries = [delivery]
        [event] = transitions.insert_events(db, [self._new])
        self._delivery_id = db.deliveries.get(event_id=event.id).id
        try:
            yield
        finally:
            db.events.filter(id=event.id).delete()

    def run(self, *, lose_lease: bool = False) -> Result:
        """Run the handler once. The result is not stored, so the delivery can run again."""
        db, now, runner = self._db, self._db.now(), InlineRunner()
        lease, other_lease = (runner.lease_for(self._policy) for _ in range(2))
        with db.writing():
            call = transitions.start(db, [self._delivery_id], other_lease if lose_lease else lease, now)
        call[0].attempts, self._runs = self._runs, self._runs + 1
        callbacks = NewCallbacks()
        claim = Claim(db, self._policy, lease, now, [call])
        results = run_here(Attempt(claim, call))
        if (error := callbacks.run(claim, results)) is not None:
            raise error
        return results[0]


def _checked(result: Result) -> Result:
    if (error := handler_error([result])) is not None:
        raise error
    return result


def _require_success(name: str, result: Result, success: Outcome) -> None:
    if result.outcome is not success:
        raise AssertionError(f"Expected {name} to succeed, but it raised {result.error!r}.") from result.error
