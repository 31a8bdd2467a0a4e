"""A schedule: an event that is published at each tick of a cron expression."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from django_domain_events.declarations.events.event_type import event_type_of

if TYPE_CHECKING:
    from django_domain_events.declarations.schedules.cron import Cron

CatchUp: TypeAlias = Literal["latest", "all", "none"]

MOST_TICKS_CAUGHT_UP = 1000
# With catch_up="none", how late a tick may be. The microsecond lets a tick exactly a minute late count.
_GRACE = timedelta(minutes=1, microseconds=1)


@dataclass(frozen=True, eq=False)
class Schedule:
    name: str
    cron: str
    timezone: tzinfo
    catch_up: CatchUp
    # An event's name, or an instance of an event class.
    event: object
    data: Any
    tenant: str | None
    _ticks: "Cron" = field(repr=False)

    @property
    def event_name(self) -> str:
        event_type = event_type_of(self.event)
        return event_type.name if event_type else str(self.event)

    def next_tick(self, after: datetime) -> datetime:
        """The first tick later than the aware moment `after`, in UTC."""
        return self._ticks.next_tick(after)

    def due_ticks(self, since: datetime, now: datetime) -> list[datetime]:
        """The ticks to publish, of those after `since` and up to `now`: in UTC, oldest first."""
        if self.catch_up == "none":
            since = max(since.astimezone(UTC), now.astimezone(UTC) - _GRACE)
        return self._ticks.last_ticks(since, now, 1 if self.catch_up == "latest" else MOST_TICKS_CAUGHT_UP)
