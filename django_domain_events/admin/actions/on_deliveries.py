"""Retry, reopen and discard."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from django import forms
from django.db.models import Q, QuerySet
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.base import Question, RowAction, counted
from django_domain_events.admin.base import DISCARD, RETRY
from django_domain_events.models.delivery import FAILING, Delivery, Status
from django_domain_events.operations.action_records import Change
from django_domain_events.operations.deliveries import (
    FAILURE_PUBLISHED,
    discard_batch,
    discardable,
    retry_batch,
)
from django_domain_events.operations.reports import Skip, preview_discard, preview_retry
from django_domain_events.queue.states import interrupted

_DISCARDED = Q(status=Status.DISCARDED)


class _OnDeliveries(RowAction):
    counted_by = "subscriber"

    def first_rows(self, limit: int) -> QuerySet[Delivery]:
        return super().first_rows(limit).select_related("event").defer("event__data", "event__metadata")


class Retry(_OnDeliveries):
    """Unlike `operations.retry`, this leaves discarded deliveries to `Reopen`."""

    name, label, permission = "retry", _("Retry"), RETRY
    reaches = Q(status__in=FAILING)

    def eligible(self, rows: QuerySet[Delivery]) -> QuerySet[Delivery]:
        return rows.filter(self.reaches, event__erased_at=None)

    def not_eligible(self, rows: QuerySet[Delivery]) -> Counter[Skip]:
        discarded = rows.filter(Reopen.reaches, event__erased_at=None).count()
        return preview_retry(rows).skipped + Counter({Skip.NEEDS_REOPENING: discarded})

    def needs_question(self) -> bool:
        return self.counts.total() > 1

    def question(self) -> Question:
        count = self.counts.total()
        return Question(
            counted(ngettext("Retry %(count)s delivery?", "Retry %(count)s deliveries?", count), count),
            gettext("A retried delivery is due at once, and starts its retry policy afresh."),
            gettext("Yes, retry"),
        )

    def plan(self, ids: list[int], skipped: Counter[Skip]) -> Change:
        return lambda: retry_batch(self.db, ids, self.reaches)

    def answer(self) -> str:
        count = self.record.changed
        done = ngettext("%(count)s delivery will be retried.", "%(count)s deliveries will be retried.", count)
        return counted(done, count)

    def subscribers_with_work(self) -> Iterable[str]:
        return self.counts


class Reopen(Retry):
    name, label = "reopen", _("Reopen")
    reaches = _DISCARDED & ~FAILURE_PUBLISHED

    def not_eligible(self, rows: QuerySet[Delivery]) -> Counter[Skip]:
        erased = rows.filter(_DISCARDED, event__erased_at__isnull=False).count()
        published = rows.filter(FAILURE_PUBLISHED, event__erased_at=None).count()
        others = rows.exclude(_DISCARDED).count()
        return Counter({Skip.NOT_DISCARDED: others, Skip.ERASED: erased, Skip.FAILURE_PUBLISHED: published})

    def needs_question(self) -> bool:
        return True

    def question(self) -> Question:
        count = self.counts.total()
        title = ngettext(
            "Reopen %(count)s discarded delivery?", "Reopen %(count)s discarded deliveries?", count
        )
        explanation = gettext(
            "A person or your code decided that this work must not run, or a newer duplicate "
            "replaced it. Once reopened, it runs after all."
        )
        return Question(counted(title, count), explanation, gettext("Yes, reopen"), "danger")

    def answer(self) -> str:
        count = self.record.changed
        done = ngettext("%(count)s delivery was reopened.", "%(count)s deliveries were reopened.", count)
        return counted(done, count)


class DiscardForm(forms.Form):
    reason = forms.CharField(
        label=_("Reason"),
        required=False,
        max_length=500,
        help_text=_("Optional. It is shown on each delivery."),
    )


class Discard(_OnDeliveries):
    name, label, permission = "discard", _("Discard"), DISCARD

    def eligible(self, rows: QuerySet[Delivery]) -> QuerySet[Delivery]:
        return rows.filter(discardable(self.db.now()))

    def not_eligible(self, rows: QuerySet[Delivery]) -> Counter[Skip]:
        return preview_discard(rows).skipped

    def question(self) -> Question:
        count = self.counts.total()
        title = ngettext("Discard %(count)s delivery?", "Discard %(count)s deliveries?", count)
        explanation = gettext(
            "A discarded delivery is not run, and no longer holds others back. "
            "It can be reopened until its event is purged."
        )
        if running := self.rows.filter(status=Status.RUNNING).exclude(interrupted(self.db.now())).count():
            may_succeed = ngettext(
                "%(count)s is running now. It may still succeed, but is never retried.",
                "%(count)s are running now. They may still succeed, but are never retried.",
                running,
            )
            explanation += " " + counted(may_succeed, running)
        return Question(counted(title, count), explanation, gettext("Yes, discard"), "danger")

    def form(self, data: Any) -> forms.Form:
        return DiscardForm(data)

    def plan(self, ids: list[int], skipped: Counter[Skip]) -> Change:
        return lambda: discard_batch(self.db, ids, self.record.reason)

    def answer(self) -> str:
        count = self.record.changed
        done = ngettext("%(count)s delivery was discarded.", "%(count)s deliveries were discarded.", count)
        return counted(done, count)
