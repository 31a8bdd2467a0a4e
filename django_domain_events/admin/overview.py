"""The first page for someone on call: is all well, and if not, where to look."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_safe

from django_domain_events.admin.actions.flow import action_urls
from django_domain_events.admin.actions.on_backfills import ForgetBackfill
from django_domain_events.admin.actions.on_names import Pause, Resume
from django_domain_events.admin.actions.on_partitions import LimitPartition, PausePartition, ResumePartition
from django_domain_events.admin.actions.on_schedules import PublishNow
from django_domain_events.admin.base import DISCARD, PAUSE
from django_domain_events.admin.buttons import ALL_MATCHING, Button, permitted
from django_domain_events.admin.charts import PERIODS, History
from django_domain_events.admin.figures import Figure, state_figures
from django_domain_events.admin.pages import Page
from django_domain_events.admin.partitions import partitions_page
from django_domain_events.admin.schedules import may_open_schedules, schedule_rows
from django_domain_events.backends import database
from django_domain_events.conf import get_settings
from django_domain_events.operations.activity import Activity
from django_domain_events.operations.backfills import BackfillStatus
from django_domain_events.operations.group_status import read_open_groups
from django_domain_events.operations.partition_names import declares_partitions
from django_domain_events.operations.status import read_status
from django_domain_events.operations.subscriber_status import SubscriberStatus
from django_domain_events.queue.counts import Count


class Overview(Page):
    slug, title, tab_order = "overview", _("Overview"), 10
    template = "admin/domain_events/overview.html"

    def get_urls(self) -> list[URLPattern]:
        partitions = self.admin_site.admin_view(require_safe(self.partitions_view))
        return [
            *super().get_urls(),
            path("partitions/", partitions, name="domain_events_partitions"),
            *action_urls(self, Pause, Resume, PublishNow, PausePartition, ResumePartition, LimitPartition),
            *action_urls(self, ForgetBackfill),
        ]

    def partitions_view(self, request: HttpRequest) -> HttpResponse:
        self.require_view(request)
        context = partitions_page(request, self.links)
        return self.render(request, "admin/domain_events/partitions.html", context)

    def context(self, request: HttpRequest) -> dict[str, Any]:
        status = read_status()
        period = "day" if request.GET.get("period") == "day" else "hour"
        history = History(database(), PERIODS[period], status.now)
        done = history.by_subscriber()
        links = self.links
        totals = state_figures(links, status.subscribers)
        retrying, postponed = totals["retrying"].size, totals["postponed"].size
        return {
            "status": status,
            "totals": totals,
            "retrying_after_errors": Count(retrying.value - postponed.value, retrying.capped),
            "paused": [one.name for one in status.subscribers if one.paused],
            "open_breakers": [one.name for one in status.subscribers if _has_open_breaker(one)],
            "period": period,
            "period_title": PERIODS[period].title,
            "periods": PERIODS,
            "charts": zip(
                history.charts(),
                [links.deliveries(succeeded=period), links.deliveries(attempt_failed=period), None],
                strict=True,
            ),
            "subscribers": [
                self._row(request, subscriber, done, period)
                for subscriber in sorted(status.subscribers, key=_most_urgent_first)
            ],
            "waiting": [
                {"status": one, "url": links.deliveries(subscriber=one.name)} for one in status.waiting
            ],
            "unserved": [self._unserved(request, one) for one in status.unserved if status.live_managers],
            "backfills": [self._backfill(request, one) for one in status.backfills],
            "schedules": schedule_rows(request, links, status.schedules),
            "schedules_url": may_open_schedules(request) and links.page("schedules"),
            "groups": read_open_groups(database()),
            "failures_url": links.page("failures"),
        }

    def _row(
        self,
        request: HttpRequest,
        subscriber: SubscriberStatus,
        activity: Mapping[str, Activity],
        period: str,
    ) -> dict[str, Any]:
        shows_partitions = (
            subscriber.has_partitions_to_show
            or declares_partitions(subscriber.name)
            or (subscriber.in_code and get_settings().tenancy is not None)
        )
        done = Activity.total(activity[name] for name in subscriber.names if name in activity)
        own, buttons = {"subscriber": subscriber.name}, []
        if subscriber.paused or subscriber.open_breaker or subscriber.held_until:
            buttons.append(Button(gettext("Resume"), PAUSE, self.links.to("resume"), own, "primary"))
        if not subscriber.paused:
            buttons.append(Button(gettext("Pause"), PAUSE, self.links.to("pause"), own))
        return {
            "status": subscriber,
            "url": self.links.deliveries(**own),
            "figures": state_figures(self.links, [subscriber], **own),
            "succeeded": Figure(Count(done.succeeded), self.links.deliveries(**own, succeeded=period)),
            "mean_run_seconds": done.mean_run_seconds,
            "partitions_url": shows_partitions and self.links.to("partitions", **own),
            "buttons": permitted(request, *buttons),
        }

    def _backfill(self, request: HttpRequest, backfill: BackfillStatus) -> dict[str, Any]:
        own = {"subscriber": backfill.subscriber}
        forget = Button(gettext("Forget"), DISCARD, self.links.to("forget_backfill"), own, "careful")
        return {"status": backfill, "buttons": permitted(request, forget) if backfill.abandoned else []}

    def _unserved(self, request: HttpRequest, subscriber: SubscriberStatus) -> dict[str, Any]:
        waiting = {"subscriber": subscriber.name, "status": "waiting"}
        discard = Button(
            gettext("Discard all"), DISCARD, self.links.to("discard", **waiting), ALL_MATCHING, "careful"
        )
        return {
            "status": subscriber,
            "waiting": state_figures(self.links, [subscriber], subscriber=subscriber.name)["waiting"],
            "buttons": [] if subscriber.in_code else permitted(request, discard),
        }


def _most_urgent_first(subscriber: SubscriberStatus) -> tuple[bool, ...]:
    """A sort key. The sort is stable, so healthy subscribers stay in the order of their names."""
    is_failing = subscriber.is_failing or _has_open_breaker(subscriber)
    return not subscriber.overdue, not is_failing, not subscriber.paused


def _has_open_breaker(subscriber: SubscriberStatus) -> bool:
    return bool(subscriber.open_breaker or subscriber.partitions.open)
