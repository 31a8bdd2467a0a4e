"""Lets time pass for the app alone, by moving its stored times back.

No offset is kept anywhere else, so advances add up and the end of the test undoes them.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from django.apps import apps
from django.conf import settings
from django.db.models import DateTimeField, F, Min, Model, Q, QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.bookkeeping import LimitState, ManagerRecord, ScheduleState, SubscriberState
from django_domain_events.models.partitions import PartitionWakeup
from django_domain_events.publishing.stored_ticks import StoredTicks, stored_schedules
from django_domain_events.publishing.ticks import publish_due_ticks
from django_domain_events.queue import transitions
from django_domain_events.queue.breakers.state import BreakerState
from django_domain_events.queue.policy import policy_for
from django_domain_events.scope import outside_publisher
from django_domain_events.timezones import as_utc

_GATE_MARGIN_SECONDS = 0.001


def allow_for_clock_set_back(db: Backend, now: datetime) -> None:
    """What was due at once stays due, even if the test has since set its clock to an earlier time."""
    if ahead := list(db.events.filter(published_at__gt=now).values_list("id", flat=True)):
        # A key's order goes by due time, so they must not come due after the events published since.
        since = db.events.filter(id__gte=min(ahead)).aggregate(earliest=Min("published_at"))["earliest"]
        transitions.bring_forward(db, ahead, min(now, as_utc(since)))


class SimulatedTime:
    def __init__(self, db: Backend, *, ticks: bool) -> None:
        """Without `ticks`, the schedules skip the time that passes."""
        self._db, self._ticks = db, ticks
        self._schedules = get_registry().schedules if ticks else ()
        self._states = ScheduleState.objects.using(db.alias).exclude(covered_until=ScheduleState.PAUSED)
        self._stored = stored_schedules(db)
        covered = self._states.values_list("covered_until").union(self._stored.values_list("covered_until"))
        latest, now = max((seconds for (seconds,) in covered), default=0), db.now()
        self._has_states, self._has_stored = bool(latest or self._schedules), False
        # Schedules follow the calendar, so backdating rows would not work for them. They get a time that
        # really moves forward, `calendar_time`.
        self._start = self.calendar_time = max(now, datetime.fromtimestamp(latest, UTC))
        self._is_ahead = self.calendar_time > now
        if self._is_ahead:
            self._skip_to_calendar(self._states)

    def until_tick(self, is_watched: Callable[[str], bool]) -> list[timedelta]:
        """How long until the next ticks that publish a watched name. Call it before each `move`."""
        now = self.calendar_time
        ticks = [one.next_tick(now) for one in self._schedules if is_watched(one.event_name)]
        # Read each time, since a handler may have set one. One that fails tries again at the others' stops.
        first = Min("due_at", filter=Q(failing_since=None))
        stored = dict(self._stored.order_by().values_list("event_name").annotate(first=first))
        self._has_stored = bool(stored)
        if stored and self._is_ahead:
            # A schedule that was set or resumed since the clock last moved has started from the real time.
            self._skip_to_calendar(self._stored.filter(failing_since=None))
        if self._ticks:
            ticks += [
                datetime.fromtimestamp(at, UTC) for name, at in stored.items() if at and is_watched(name)
            ]
        return [max(tick - now, timedelta()) for tick in ticks]

    def until_due(self, subscribers: Sequence[Subscriber], since: datetime) -> list[timedelta]:
        """How long until the next delivery is due, and until each gate opens for deliveries that are due.

        Only times that were still in the future at `since` count.
        """
        db = self._db
        names = [name for subscriber in subscribers for name in subscriber.names]
        deliveries = db.deliveries.filter(subscriber__in=names)._in_due_index()
        # A partition has a wake-up for each delayed delivery, and for the end of whatever holds it.
        wakeups = PartitionWakeup.objects.using(db.alias).filter(subscriber__in=names)
        firsts = [_first_after(deliveries, "due_at", since), _first_after(wakeups, "ready_at", since)]
        due_times = [as_utc(first).timestamp() for first in firsts if first]
        states = {state.name: state for state in SubscriberState.objects.using(db.alias)}
        for subscriber in subscribers:
            own = [states[name] for name in subscriber.names if name in states]
            ends = [end for state in own for end in _opens_at(subscriber, state) if end >= since.timestamp()]
            # Not as of `since`: a claim may have used up the wake-ups of those that have come due meanwhile.
            if ends and self._has_due_deliveries(subscriber, db.now()):
                due_times += [end + _GATE_MARGIN_SECONDS for end in ends]
        now = db.now().timestamp()
        return [timedelta(seconds=max(due_time - now, 0)) for due_time in due_times]

    def move(self, step: timedelta) -> None:
        self.calendar_time += step
        # Without USE_TZ, PostgreSQL subtracts whole days in local time, where a day may have 23 hours. So
        # move in steps shorter than a day.
        longest = timedelta.max if settings.USE_TZ else timedelta(hours=23)
        while step:
            self._backdate(part := min(step, longest))
            step -= part
        with outside_publisher():
            for schedule in self._schedules:
                publish_due_ticks(self._db, schedule, self.calendar_time, self._start)
            if self._ticks and self._has_stored:
                stored = StoredTicks(self._db)
                while stored.publish_batch(self.calendar_time).has_more:
                    pass
        self._is_ahead = True
        if self._has_states:
            self._skip_to_calendar(self._states)
        if self._has_stored:
            self._skip_to_calendar(self._stored.filter(failing_since=None))

    def _skip_to_calendar(self, schedules: QuerySet[Any]) -> None:
        covered = int(self.calendar_time.timestamp())
        schedules.filter(covered_until__lt=covered).update(covered_until=covered)

    def _has_due_deliveries(self, subscriber: Subscriber, now: datetime) -> bool:
        own = self._db.deliveries.filter(subscriber__in=subscriber.names)
        return (
            own._in_due_index().filter(due_at__lte=now).exists()
            or own._in_partitions().filter(ready_at__lte=now).exists()
        )

    def _backdate(self, step: timedelta) -> None:
        for model in apps.get_app_config("domain_events").get_models():
            if earlier := {name: F(name) - step for name in _time_fields(model)}:
                model._base_manager.using(self._db.alias).update(**earlier)
            if issubclass(model, LimitState):
                for state in model._base_manager.using(self._db.alias):
                    _backdate_json(state, step.total_seconds())


def _backdate_json(state: LimitState, seconds: float) -> None:
    """A subscriber's or a partition's state also holds times as numbers."""
    if state.starts or state.breaker_state:
        state.starts = [[at - seconds, count] for at, count in state.starts]
        state.breaker_state = BreakerState.of(state).moved_back(seconds).as_json()
        state.save(update_fields=["starts", "breaker_state"])


def _time_fields(model: type[Model]) -> list[str]:
    """Found by their type, so that a new column moves too.

    A running manager's record follows the real clock, and a schedule's tick the calendar.
    """
    fields = () if model is ManagerRecord else model._meta.fields
    return [
        field.name for field in fields if isinstance(field, DateTimeField) and field.name != "scheduled_for"
    ]


def _first_after(rows: QuerySet[Any], field: str, since: datetime) -> datetime | None:
    return rows.filter(**{f"{field}__gt": since}).order_by(field).values_list(field, flat=True).first()


def _opens_at(subscriber: Subscriber, state: SubscriberState) -> list[float]:
    return [at for gate in policy_for(subscriber).gates for at in gate.opens_at(state)]
