"""Replay and erase."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.utils.translation import gettext, ngettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.base import Question, RowAction, counted
from django_domain_events.admin.base import ERASE, REPLAY
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Event
from django_domain_events.operations import erasing, replaying
from django_domain_events.operations.action_records import Change
from django_domain_events.operations.deliveries import NOT_DONE
from django_domain_events.operations.reports import Skip, preview_erase
from django_domain_events.operations.selection import subscriber_in_code


class _OnEvents(RowAction):
    model, counted_by = Event, "name"

    def first_rows(self, limit: int) -> QuerySet[Event]:
        return super().first_rows(limit).defer("data", "metadata")

    def eligible(self, rows: QuerySet[Event]) -> QuerySet[Event]:
        return rows.filter(erased_at=None)

    def not_eligible(self, rows: QuerySet[Event]) -> Counter[Skip]:
        return preview_erase(rows).skipped


class ReplayForm(forms.Form):
    subscriber = forms.ChoiceField(label=_("Subscriber"))
    again = forms.BooleanField(
        label=_("Also where it has already finished"),
        required=False,
        help_text=_("The handler then runs a second time, with a new delivery key."),
    )

    def __init__(self, data: Any, counts: dict[str, int]) -> None:
        """`counts` says how many of the events each subscriber takes."""
        super().__init__(data)
        label = gettext("%(name)s (takes %(count)s)")
        choices = [(name, counted(label, count, name=name)) for name, count in sorted(counts.items())]
        blank = [] if len(choices) == 1 else [("", gettext("Choose one"))]
        self.fields["subscriber"].choices = blank + choices  # type: ignore[attr-defined]

    def clean(self) -> dict[str, Any]:
        return {"target": self.cleaned_data.get("subscriber"), "again": self.cleaned_data["again"]}


class Replay(_OnEvents):
    name, label, permission = "replay", _("Replay"), REPLAY
    batch_size = replaying.BATCH_SIZE

    def question(self) -> Question:
        count = self.counts.total()
        return Question(
            counted(ngettext("Replay %(count)s event?", "Replay %(count)s events?", count), count),
            gettext("The subscriber gets those of these events that it subscribes to and has never had."),
            gettext("Replay"),
        )

    def form(self, data: Any) -> forms.Form:
        registry = get_registry()
        taken: Counter[str] = Counter()
        for name, count in self.counts.items():
            taken.update({route.subscriber.name: count for route in registry.routes(name)})
        return ReplayForm(data, taken or {subscriber.name: 0 for subscriber in registry.subscribers})

    def plan(self, ids: list[int], skipped: Counter[Skip]) -> Change:
        wanted = self._replay.choose(self.db, ids, skipped)
        return lambda: self._replay.give(self.db, wanted, skipped)

    def answer(self) -> str:
        count = self.record.changed
        if not self.target:
            return gettext("No event was replayed.")
        done = ngettext(
            "%(count)s event was replayed to %(name)s.", "%(count)s events were replayed to %(name)s.", count
        )
        return counted(done, count, name=self.target)

    def subscribers_with_work(self) -> Iterable[str]:
        return [self.target]

    @cached_property
    def _replay(self) -> replaying.Replay:
        return replaying.Replay(subscriber_in_code(self.db, self.target), self.record.again)


class Erase(_OnEvents):
    name, label, permission = "erase", _("Erase"), ERASE
    batch_size = erasing.BATCH_SIZE

    def question(self) -> Question:
        count = self.counts.total()
        title = ngettext("Erase %(count)s event?", "Erase %(count)s events?", count)
        explanation = gettext(
            "This cannot be undone. An erased event loses its data, metadata and subject, and its deliveries "
            "lose their errors and reasons. It can never be retried or replayed."
        )
        if unfinished := self.db.deliveries.filter(NOT_DONE, event__in=self.rows).count():
            cancelled = ngettext(
                "%(count)s unfinished delivery will be discarded.",
                "%(count)s unfinished deliveries will be discarded.",
                unfinished,
            )
            explanation += " " + counted(cancelled, unfinished)
        return Question(counted(title, count), explanation, gettext("Yes, erase"), "danger")

    def plan(self, ids: list[int], skipped: Counter[Skip]) -> Change:
        return lambda: erasing.erase_batch(self.db, ids)

    def answer(self) -> str:
        count = self.record.changed
        return counted(ngettext("%(count)s event was erased.", "%(count)s events were erased.", count), count)
