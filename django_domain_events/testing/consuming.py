"""Hands one event to one subscriber, through the database and the manager's own code."""

import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, TypedDict, Unpack
from uuid import UUID

from django.db.models import Model

from django_domain_events.backends import database
from django_domain_events.backends.rows import NewDelivery
from django_domain_events.declarations.api.events import EventInstance
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.event_type import MISSING
from django_domain_events.declarations.subscribers.targets import target_text
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.operations.selection import SubscriberOrName, subscriber_in_code
from django_domain_events.publishing.prepare import prepare
from django_domain_events.publishing.publication import Publication
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.envelopes import as_published, envelope_of
from django_domain_events.queue.groups.closing import store_counts
from django_domain_events.queue.policy import policy_for
from django_domain_events.runners.inline import InlineRunner, run_here
from django_domain_events.scope import suppress_events
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current
from django_domain_events.testing.callbacks import NewCallbacks
from django_domain_events.testing.draining import RunCounter, handler_error
from django_domain_events.testing.effects import watch_effects

__unittest = __tracebackhide__ = True


class _Options(TypedDict, total=False):
    subject: str | Model | None
    metadata: Mapping[str, Any] | None
    tenant: "Tenant | Current"
    target: str | int | UUID | Model
    correlation_id: str | int | UUID | None
    replayed: bool
    group_counts: Mapping[str, int]
    using: str | None


def consume_event(
    subscriber: SubscriberOrName, event: EventInstance | str, data: Any = MISSING, **options: Unpack[_Options]
) -> str:
    """Run one subscriber on one event now, whatever its delay and limits. Raises what the handler raises.

    Returns "succeeded", "postponed" or "discarded". Fails if the subscriber would not get the event.
    With `targets`, it runs the handler for each of them, or only for `target`. `replayed` and
    `group_counts` are what the handler reads from its context.
    """
    delivery = _TemporaryDelivery(subscriber, event, data, **options)
    with delivery.stored():
        return _checked(delivery.run()).outcome.value


def assert_subscribes(
    subscriber: SubscriberOrName,
    event: EventInstance | str,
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
    subscriber: SubscriberOrName, event: EventInstance | str, data: Any = MISSING, **options: Unpack[_Options]
) -> None:
    """Fail if the subscriber would get the event: it is subscribed to it, and its `when` is true."""
    delivery = _TemporaryDelivery(subscriber, event, data, **options)
    if delivery.why_not_delivered() is None:
        why = "its `when` is true" if delivery.subscriber.when else "it is subscribed to it and has no `when`"
        if delivery.subscriber.targets:
            why = f"it goes to {reprlib.repr(delivery.targets)}"
        raise AssertionError(
            f"Expected {delivery.subscriber.name} to ignore this {delivery.name}, but {why}."
        )


class _TemporaryDelivery:
    """A delivery of one event to one subscriber, or one to each of its targets.

    It does not count as a publish, and is deleted afterwards.
    """

    def __init__(
        self, subscriber: SubscriberOrName, event: EventInstance | str, data: Any, **options: Unpack[_Options]
    ) -> None:
        self._db = database(options.pop("using", None))
        self.subscriber = subscriber_in_code(self._db, subscriber)
        self._policy = policy_for(self.subscriber)
        self._outgoing = prepare(event, data)
        self.name = self._outgoing.name
        self.tenant = given_or_current(options.pop("tenant", CURRENT))
        self._target = target_text(options.pop("target")) if "target" in options else None
        if self._target and not self._policy.has_targets:
            raise TypeError(f"{self.subscriber.name} has no `targets`, so leave out target=.")
        self._replayed = options.pop("replayed", False)
        self._group_counts = options.pop("group_counts") if "group_counts" in options else None
        with suppress_events():
            others: Mapping[str, Any] = options
            publication = Publication(self._db.alias, tenant=self.tenant, **others)
            [self._new] = publication.plan([self._outgoing], pace=False)
        self._runs = 0

    @property
    def targets(self) -> list[str]:
        return [routing.target for routing in self._routings]

    def why_not_delivered(self) -> str | None:
        """Why the subscriber would not get the event. Raises what its functions raise."""
        route = get_registry().route(self.subscriber, self.name)
        if route is None:
            wanted = [getattr(each, "__name__", repr(each)) for each in self.subscriber.events]
            return f"it is subscribed only to {', '.join(wanted)}"
        payload = self._outgoing.instance if route.as_instance else self._outgoing.data
        self._routings = [plan.route(self._policy, payload, self._new)]
        if not self._routings[0].wanted:
            return f"its `when` is false for {payload!r}"
        return self._route_targets(payload) if self._policy.has_targets else None

    def _route_targets(self, payload: Any) -> str | None:
        with as_published(self._new):
            named = dict.fromkeys(self.subscriber.targets_of(payload, partial(envelope_of, self._new)))
            chosen = [target for target in named if self._target in (None, target)]
            self._routings = [plan.route(self._policy, payload, self._new, target) for target in chosen]
        if not named:
            return f"it has no targets for {payload!r}"
        return None if chosen else f"{self._target!r} is not among its targets, {reprlib.repr(list(named))}"

    @contextmanager
    def stored(self) -> Iterator[None]:
        if reason := self.why_not_delivered():
            raise AssertionError(f"{self.subscriber.name} would not get this {self.name}: {reason}.")
        db, now = self._db, self._db.now()
        self._new.deliveries = []
        [event] = transitions.insert_events(db, [self._new])
        try:
            if self._group_counts is not None:
                store_counts(db, event.id, Counter(self._group_counts))
            wait = timedelta(seconds=plan.delay_seconds(self._policy, now, of_target=True))
            rows = [(event.id, self._plan(each), event.available_at + wait) for each in self._routings]
            transitions.insert_deliveries(db, rows, now)
            own = db.deliveries.filter(event_id=event.id)
            self._delivery_ids = list(own.order_by("id").values_list("id", flat=True))
            yield
        finally:
            db.events.filter(id=event.id).delete()

    def _plan(self, routing: plan.Routing) -> NewDelivery:
        delivery = plan.plan_delivery(self._policy, routing._replace(key=None), replayed=self._replayed)
        # No claim has to find it, so its partition gets no wake-up that would be left behind.
        delivery.claimable = False
        return delivery

    def run(self, *, lose_lease: bool = False) -> Result:
        """Run the handler once for each target, until it raises an error. Returns the worst result.

        No result is stored, so the deliveries can run again.
        """
        results = []
        self._runs += 1
        for id in self._delivery_ids:
            results.append(self._run_steps(id, lose_lease))
            if handler_error(results[-1:]) is not None:
                return results[-1]
        return next((result for result in results if result.error is not None), results[0])

    def _run_steps(self, id: int, lose_lease: bool) -> Result:
        """From the first step to the last, without waiting between them."""
        result, runs = self._run_one(id, lose_lease, 0, None), RunCounter("The test")
        while result.outcome is Outcome.CONTINUED and result.next_step:
            runs.count(self.subscriber, result)
            result = self._run_one(id, lose_lease, result.delivery.steps + 1, result.next_step._json)
        return result

    def _run_one(self, id: int, lose_lease: bool, steps: int, checkpoint: str | None) -> Result:
        db, now, runner = self._db, self._db.now(), InlineRunner()
        lease, other_lease = (runner.lease_for(self._policy) for _ in range(2))
        with db.writing():
            call = transitions.start(db, [id], other_lease if lose_lease else lease, now)
        call[0].attempts, call[0].steps, call[0].checkpoint = self._runs - 1, steps, checkpoint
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
