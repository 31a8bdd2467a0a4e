"""What sets one action apart from the others: its rows, its words and its work."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from django import forms
from django.db.models import Count, Model, QuerySet
from django.utils.functional import Promise
from django.utils.translation import gettext

from django_domain_events.admin.actions.choice import Choice
from django_domain_events.backends import database
from django_domain_events.models import Delivery
from django_domain_events.models.action import ActionRecord
from django_domain_events.operations import action_records
from django_domain_events.operations.action_records import Change
from django_domain_events.operations.reports import Skip
from django_domain_events.operations.selection import BATCH_SIZE
from django_domain_events.templatetags.domain_events_admin import number


@dataclass(frozen=True)
class Question:
    """The words of a confirmation page."""

    title: str
    explanation: str
    button: str
    tone: str = "primary"


class Action:
    #: The last part of its URL, and its name in the records.
    name: ClassVar[str]
    label: ClassVar[str | Promise]
    permission: ClassVar[str]
    #: Its rows' model, under which the admin's log lists it.
    model: ClassVar[type[Model]] = Delivery
    #: Whether it may be taken while a tenant is current.
    serves_tenants: ClassVar[bool] = False

    def __init__(self, record: ActionRecord) -> None:
        self.record, self.db = record, database()

    @property
    def target(self) -> str:
        return str(self.record.target)

    @property
    def rows(self) -> QuerySet[Any]:
        return action_records.rows_of(self.db, self.record)

    @property
    def skipped(self) -> list[str]:
        return [
            gettext("%(count)s skipped: %(reason)s.") % {"count": number(count), "reason": Skip(reason).label}
            for reason, count in Counter(self.record.skipped).most_common()
        ]

    def choose(self, choice: Choice) -> QuerySet[Any] | None:
        """Note in the new record what the request chose, and return the rows to store with it, if any.

        Raises DomainEventsError if what it chose does not exist.
        """
        raise NotImplementedError

    def address_of_question(self, choice: Choice) -> dict[str, Any]:
        """What was chosen and is not stored. A filter may name a person, so filters travel in the URL."""
        return choice.filters_for_question

    def read_address(self, choice: Choice) -> None:
        """Read back from the question's URL whatever the question itself needs."""

    def needs_question(self) -> bool:
        """Whether to ask first, also when the button was beside the one thing that it changes."""
        return True

    def question(self) -> Question:
        raise NotImplementedError

    def form(self, data: Any) -> forms.Form:
        """The question's fields."""
        return forms.Form(data)

    def take_answers(self, answers: dict[str, Any]) -> dict[str, Any]:
        """Gets the form's values, and returns those to store in the record's fields of the same names."""
        return answers

    def run(self, choice: Choice) -> None:
        """Do whatever part of the work is still to do."""
        raise NotImplementedError

    def answer(self) -> str:
        """What was done. It must not begin with a name, because the admin capitalises its messages."""
        raise NotImplementedError

    def log_fields(self) -> dict[str, Any] | None:
        """What its entry in the admin's log should say, if not the answer."""
        return None

    def subscribers_with_work(self) -> Iterable[str]:
        """The subscribers whose deliveries the user now expects to run."""
        return ()


class RowAction(Action):
    """An action on the ticked rows of a list, or on all that match its filters."""

    serves_tenants = True
    batch_size = BATCH_SIZE
    #: The field by which the confirmation page counts the rows.
    counted_by: ClassVar[str]

    def eligible(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        raise NotImplementedError

    def not_eligible(self, rows: QuerySet[Any]) -> Counter[Skip]:
        raise NotImplementedError

    def plan(self, ids: list[int], skipped: Counter[Skip]) -> Change:
        """An `action_records.Plan`."""
        raise NotImplementedError

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(dict(self.rows.order_by().values_list(self.counted_by).annotate(Count("pk"))))

    def first_rows(self, limit: int) -> QuerySet[Any]:
        """The rows that the confirmation page names."""
        own = action_records.action_rows(self.db).filter(action_id=self.record.pk).order_by("row_id")
        ids = list(own.values_list("row_id", flat=True)[:limit])
        return self.model._default_manager.using(self.db.alias).filter(pk__in=ids).order_by("pk")

    def choose(self, choice: Choice) -> QuerySet[Any]:
        rows = choice.rows()
        self.record.skipped = +self.not_eligible(rows)
        return self.eligible(rows)

    def run(self, choice: Choice) -> None:
        matching = choice.filtered.order_by()

        def plan(ids: list[int], skipped: Counter[Skip]) -> Change:
            # A row that has left the list since the question is no longer what the user meant.
            return self.plan(sorted(set(matching.filter(pk__in=ids).values_list("pk", flat=True))), skipped)

        action_records.change_in_batches(self.db, self.record, plan, self.batch_size)


def counted(sentence: str, count: int, **values: str) -> str:
    return sentence % {"count": number(count), **values}
