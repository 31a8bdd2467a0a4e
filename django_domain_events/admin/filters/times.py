"""Filters by the time of publishing, or by a period of the overview's charts."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from django.db.models import Max, Min, Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.charts import PERIODS
from django_domain_events.admin.filters.base import Choices, Filter, LinkFilter
from django_domain_events.backends import database
from django_domain_events.models.delivery import Status
from django_domain_events.operations.reach import reachable_deliveries, reachable_events
from django_domain_events.templatetags.domain_events_admin import exactly, number
from django_domain_events.timezones import as_configured

# No index has the time of a delivery's last attempt, so a filter on it reads only the newest deliveries.
IDS_SEARCHED_BY_TIME = 200_000


class TimeFilter(Filter):
    title, parameter_name, refuses_unknown_values = _("time of publishing"), "time", True
    column = "event__published_at"
    _HOURS = {"hour": 1, "day": 24, "week": 7 * 24}

    def options(self, request: HttpRequest) -> Choices:
        return [
            ("hour", _("Last hour")),
            ("day", _("Last day")),
            ("week", _("Last week")),
            ("older", _("Over a week ago")),
        ]

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        hours = self._HOURS["week" if value == "older" else value]
        self._limit = as_configured(database().now() - timedelta(hours=hours))
        return rows.filter(**{f"{self.column}__{'lt' if value == 'older' else 'gte'}": self._limit})

    def last_older_event(self) -> int:
        return reachable_events().filter(published_at__lt=self._limit).aggregate(last=Max("id"))["last"] or 0


class OwnTimeFilter(TimeFilter):
    column = "published_at"


class ChartFilter(LinkFilter):
    """The deliveries behind a chart's figure. Its value is one of the charts' periods."""

    refuses_unknown_values = True
    #: How the list differs from the figure, which comes from statistics and not from rows.
    difference: Any

    def condition(self, since: datetime) -> Q:
        raise NotImplementedError

    def options(self, request: HttpRequest) -> Choices:
        return [(name, period.title) for name, period in PERIODS.items()]

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        self._since = datetime.fromtimestamp(PERIODS[value].starts(database().now())[0], UTC)
        newest = reachable_deliveries().aggregate(newest=Max("pk"))["newest"] or 0
        self._last_left_out = newest - IDS_SEARCHED_BY_TIME
        return rows.filter(self.condition(as_configured(self._since)), pk__gt=self._last_left_out)

    def notes(self, *, has_rows: bool) -> Iterator[str]:
        yield self.difference % {"time": exactly(self._since)}
        oldest = reachable_deliveries().aggregate(oldest=Min("pk"))["oldest"]
        if oldest is not None and oldest <= self._last_left_out:
            yield gettext(
                "Only the newest %(count)s deliveries were searched. Older ones are missing from this list."
            ) % {"count": number(IDS_SEARCHED_BY_TIME)}


class SucceededFilter(ChartFilter):
    title, parameter_name = _("succeeded"), "succeeded"
    difference = _(
        "These deliveries have succeeded since %(time)s. The overview counts a success a few seconds later, "
        "and still counts it after the delivery was purged or replayed."
    )

    def condition(self, since: datetime) -> Q:
        return Q(status=Status.SUCCEEDED, finished_at__gte=since)


class FailedAttemptFilter(ChartFilter):
    title, parameter_name = _("an attempt failed"), "attempt_failed"
    difference = _(
        "These deliveries have had a failed attempt since %(time)s, whatever became of them. Each is listed "
        "once, while the overview counts every attempt, also those of purged deliveries."
    )

    def condition(self, since: datetime) -> Q:
        return Q(failed_at__gte=since)
