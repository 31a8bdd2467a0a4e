"""The ticks of a cron expression in a time zone.

The times within a day are placed here, because croniter fires a daily time twice when clocks go back, and is
too slow to step through a long downtime.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache

from django_domain_events.declarations.schedules.cron_days import CronDays
from django_domain_events.declarations.schedules.cron_fields import FORMS, HOUR, MINUTE, SECOND, split_fields
from django_domain_events.time_types import plain

_ONE_DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1)


class Cron:
    def __init__(self, expression: object, zone: tzinfo) -> None:
        """Raises ValueError for an expression that is malformed or never fires."""
        minute, hour, day, month, weekday, second = split_fields(expression)
        self.zone = zone
        try:
            hours, minutes, seconds = HOUR.numbers(hour), MINUTE.numbers(minute), SECOND.numbers(second)
            days = CronDays(day, month, weekday)
        except ValueError as error:
            raise ValueError(f"{expression!r} is not a cron expression: {error}. Use {FORMS}.") from None
        self._times_of_day = array(
            "i", (h * 3600 + m * 60 + s for h in hours for m in minutes for s in seconds)
        )
        self._runs_every_hour = len(hours) == 24
        self._runs_in_repeated_hour = self._runs_every_hour or minute.startswith("*")
        self._ticks_on = lru_cache(maxsize=4)(self._compute_ticks)
        self._day_after = lru_cache(maxsize=8)(days.first_after)
        if self._day_after(date.today()) is None:
            raise ValueError(f"{expression!r} never fires: no year has such a day.")

    def next_tick(self, after: datetime) -> datetime:
        for day in self._days_from(after):
            ticks = self._ticks_on(day)
            if (index := bisect_right(ticks, after.timestamp())) < len(ticks):
                return datetime.fromtimestamp(ticks[index], UTC)
        raise AssertionError("The days never end.")

    def last_ticks(self, since: datetime, until: datetime, most: int) -> list[datetime]:
        """The newest `most` ticks after `since` and up to `until`, oldest first."""
        last_day = until.astimezone(self.zone).date()
        days = []
        for day in self._days_from(since):
            if day > last_day:
                break
            days.append(day)
        found: set[int] = set()
        for day in reversed(days):
            ticks = self._ticks_on(day)
            start, end = bisect_right(ticks, since.timestamp()), bisect_right(ticks, until.timestamp())
            found.update(ticks[max(start, end - most) : end])
            if len(found) >= most:
                break
        return [datetime.fromtimestamp(tick, UTC) for tick in sorted(found)[-most:]]

    def _days_from(self, moment: datetime) -> Iterator[date]:
        # Start with the day before: a clock change may have moved its last hour's ticks into this day.
        # `_day_after` excludes its argument, hence two days.
        day = moment.astimezone(self.zone).date() - 2 * _ONE_DAY
        while following := self._day_after(day):
            yield following
            day = following

    def _compute_ticks(self, day: date) -> Sequence[int]:
        """The day's ticks as epoch seconds, in order."""
        midnight = (day - _EPOCH.date()).days * 86_400
        offset, new_offset = self._offset(midnight, fold=0), self._offset(midnight + 86_399, fold=1)
        if offset == new_offset:
            return array("q", (midnight - offset + seconds for seconds in self._times_of_day))
        # Clocks change today. `change` is that instant, and a wall time maps to either side of it.
        instants = range(midnight - 86_400, midnight + 2 * 86_400)
        first = bisect_left(instants, True, key=lambda instant: self._offset_at(instant) == new_offset)
        change = instants[first]
        ticks = set()
        for seconds in self._times_of_day:
            before, after = midnight + seconds - offset, midnight + seconds - new_offset
            if before < change:
                ticks.add(before)
            if after >= change and (before >= change or self._runs_in_repeated_hour):
                ticks.add(after)
            if after < change <= before and not self._runs_every_hour:
                ticks.add(change)
        return array("q", sorted(ticks))

    def _offset(self, wall_seconds: int, *, fold: int) -> int:
        wall = (_EPOCH + timedelta(seconds=wall_seconds)).replace(tzinfo=self.zone, fold=fold)
        return wall_seconds - int(wall.timestamp())

    def _offset_at(self, instant: int) -> int:
        # freezegun's datetime would lose `fold`, and with it the offset in the hour that repeats.
        local = plain(datetime.fromtimestamp(instant, UTC)).astimezone(self.zone)
        return int((local.utcoffset() or timedelta()).total_seconds())
