"""Lets time pass for the app alone, by moving its stored times back.

No offset is kept anywhere else, so advances add up and the end of the test undoes them.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from django.conf import settings
from django.db.models import DateTimeField, F, Max, Min

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import ScheduleState, SubscriberState
from django_domain_events.models.delivery import FailedAttempt
from django_domain_events.models.partitions import PartitionState, PartitionWakeup
from django_domain_events.publishing.ticks import publish_due_ticks
from django_domain_events.queue import transitions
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
    def __init__(self, db: Backend, schedules: Sequence[Schedule]) -> None:
        self._db, self._schedules = db, schedules
        self._states = ScheduleState.objects.using(db.alias)
        covered = self._states.aggregate(until=Max("covered_until"))["until"] or 0
        # Schedules follow the calendar, so backdating rows would not work for them. They get a time that
        # really moves forward, `calendar_time`.
        self._start = self.calendar_time = max(db.now(), datetime.fromtimestamp(covered, UTC))

    def until_tick(self, schedules: Sequence[Schedule]) -> list[timedelta]:
        return [schedule.next_tick(self.calendar_time) - self.calendar_time for schedule in schedules]

    def until_due(self, subscribers: Sequence[Subscriber], since: datetime) -> list[timedelta]:
        """How long until the next delivery is due, and until each gate opens for deliveries that are due.

        Only times that were still in the future at `since` count.
        """
        db = self._db
        names = [name for subscriber in subscribers for name in subscriber.names]
        waiting = db.deliveries.filter(subscriber__in=names)._in_due_index()
        first = waiting.filter(due_at__gt=since).order_by("due_at").values_list("due_at", flat=True).first()
        due_times = [as_utc(first).timestamp()] if first else []
        states = {state.name: state for state in SubscriberState.objects.using(db.alias)}
        for subscriber in subscribers:
            own = [states[name] for name in subscriber.names if name in states]
            ends = [
                at for gate in policy_for(subscriber).gates for state in own for at in gate.opens_at(state)
            ]
            if ends and waiting.filter(subscriber__in=subscriber.names, due_at__lte=since).exists():
                due_times += [end + _GATE_MARGIN_SECONDS for end in ends if end >= since.timestamp()]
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
        covered = int(self.calendar_time.timestamp())
        self._states.filter(covered_until__lt=covered).update(covered_until=covered)

    def _backdate(self, step: timedelta) -> None:
        for model in (Event, Delivery, FailedAttempt, PartitionWakeup, PartitionState):
            names = [field.name for field in model._meta.fields if isinstance(field, DateTimeField)]
            earlier = {name: F(name) - step for name in names if name != "scheduled_for"}
            model._base_manager.using(self._db.alias).update(**earlier)
        alias = self._db.alias
        for state in (*SubscriberState.objects.using(alias), *PartitionState.objects.using(alias)):
            if state.starts:
                state.starts = [[at - step.total_seconds(), count] for at, count in state.starts]
                state.save(update_fields=["starts"])
