"""`drain`: a manager's work, in the test's own thread and transaction."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta

from django_domain_events.backends import database
from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.durations import Duration, parse_wait
from django_domain_events.exceptions import Discard
from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.operations.selection import SubscriberOrName, subscriber_in_code
from django_domain_events.publishing.commit import finish_groups
from django_domain_events.publishing.ticks import runs_schedules
from django_domain_events.runners.inline import run_due
from django_domain_events.testing.callbacks import NewCallbacks
from django_domain_events.testing.clock import SimulatedTime, allow_for_clock_set_back

_MOST_RUNS_WITHOUT_ADVANCE = 200


def drain(
    *,
    advance: Duration | None = None,
    raise_errors: bool = True,
    subscriber: SubscriberOrName | None = None,
    schedules: bool = True,
    using: str | None = None,
) -> Counter[str]:
    """Run all that is due, and all that this makes due. Returns the number of attempts by outcome.

    `advance` then lets that much time pass for delays, retries, rates, retention and `schedules`.
    With `raise_errors`, a handler's error is recorded and then raised here.
    """
    db = database(using)
    wait = None if advance is None else parse_wait(advance, "advance")
    registry = get_registry()
    subscribers = registry.subscribers if subscriber is None else [subscriber_in_code(db, subscriber)]
    since = db.now()
    allow_for_clock_set_back(db, since)
    counts = _run_due(db, subscribers, raise_errors)
    if wait is None:
        return counts

    # Time stops at each tick of a schedule that publishes to the chosen subscriber. The other schedules catch
    # up at those stops, as they would after downtime.
    def is_watched(event_name: str) -> bool:
        return subscriber is None or registry.route(subscribers[0], event_name) is not None

    clock = SimulatedTime(db, ticks=schedules and runs_schedules(db))
    left = timedelta(seconds=wait.seconds_from(since))
    while left:
        stops = [*clock.until_due(subscribers, since), *clock.until_tick(is_watched)]
        step = min([left, *stops])
        clock.move(step)
        left -= step
        since = db.now()
        counts += _run_due(db, subscribers, raise_errors)
    return counts


class RunCounter:
    """Fails a test in which one delivery would run for ever. Steps that get further are not limited."""

    def __init__(self, helper: str = "drain()") -> None:
        self._helper, self._runs = helper, Counter[tuple[int, str | None]]()

    def count(self, subscriber: Subscriber, result: Result) -> None:
        delivery = result.delivery
        self._runs[delivery.id, delivery.checkpoint] += 1
        if self._runs[delivery.id, delivery.checkpoint] >= _MOST_RUNS_WITHOUT_ADVANCE:
            same = " with the same checkpoint" if delivery.steps else ""
            raise AssertionError(
                f"{self._helper} would not end: {subscriber.name} has run "
                f"{_MOST_RUNS_WITHOUT_ADVANCE} times for one {delivery.name}{same}, and is due again."
            ) from result.error


def handler_error(results: Sequence[Result]) -> BaseException | None:
    """What the handler raised, unless that only postponed or discarded the delivery."""
    for result in results:
        is_wanted = result.outcome is Outcome.POSTPONED or isinstance(result.error, Discard)
        if result.error is not None and not is_wanted:
            return result.error
    return None


def _run_due(db: Backend, subscribers: Sequence[Subscriber], raise_errors: bool) -> Counter[str]:
    counts: Counter[str] = Counter()
    runs = RunCounter()
    callbacks = NewCallbacks()
    for claim, results in run_due(db, subscribers, finish_groups=finish_groups):
        after_commit = callbacks.run(claim, results)
        error = after_commit if (raised := handler_error(results)) is None else raised
        if raise_errors and error is not None:
            raise error
        counts.update(result.outcome.value for result in results if result.is_counted)
        for result in results:
            runs.count(claim.subscriber, result)
    return counts
