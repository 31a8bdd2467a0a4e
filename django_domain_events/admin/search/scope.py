"""What all the scopes of a search share."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, ClassVar

from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext

from django_domain_events.admin.search.terms import Term
from django_domain_events.backends import database
from django_domain_events.models import Event
from django_domain_events.operations.reach import reachable_deliveries, reachable_events
from django_domain_events.templatetags.domain_events_admin import number
from django_domain_events.text import printable

#: Where no index helps, this many of the newest events are read.
NEWEST_EVENTS = 50_000
_MOST_NAMED = 5


@dataclass(frozen=True)
class Match:
    """One scope's part of a `Search`."""

    condition: Q | None = None
    summary: str = ""
    limits: list[str] = field(default_factory=list)
    continuations: list[tuple[str, str]] = field(default_factory=list)
    filters: dict[str, str] = field(default_factory=dict)


class Scope:
    """One meaning of a search text."""

    #: What follows "in:" in a search text.
    key: ClassVar[str]
    label: ClassVar[Any]

    def __init__(self, request: HttpRequest, rows: QuerySet[Any], term: Term) -> None:
        self.request, self.rows, self.term = request, rows, term
        self.db = database(rows.db)
        self.events, self.deliveries = reachable_events(self.db), reachable_deliveries(self.db)
        self.lists_events = issubclass(rows.model, Event)

    def applies(self) -> bool:
        """Whether the text could match, and the user may search here."""
        return True

    def comes_first(self) -> bool:
        """Whether the text so clearly means this scope that the usual order does not count."""
        return False

    def find(self) -> Match:
        raise NotImplementedError

    def of_events(self, condition: Q) -> Q:
        """The listed rows for a condition on events."""
        return condition if self.lists_events else Q(event__in=self.events.filter(condition))

    def of_deliveries(self, condition: Q) -> Q:
        """The listed rows for a condition on deliveries."""
        if self.lists_events:
            return Q(pk__in=self.deliveries.filter(condition).values("event_id"))
        return condition

    def newest_events(self) -> tuple[QuerySet[Event], bool]:
        """The events to read where no index helps, and whether those are all."""
        ids = self.events.order_by("-pk").values_list("pk", flat=True)
        if left_out := list(ids[NEWEST_EVENTS : NEWEST_EVENTS + 1]):
            return self.events.filter(pk__gt=left_out[0]), False
        return self.events.all(), True


def some_of(names: Collection[str]) -> str:
    named = ", ".join(printable(name, 255) for name in sorted(names)[:_MOST_NAMED])
    if len(names) <= _MOST_NAMED:
        return named
    return gettext("%(names)s and %(count)s more") % {
        "names": named,
        "count": number(len(names) - _MOST_NAMED),
    }
