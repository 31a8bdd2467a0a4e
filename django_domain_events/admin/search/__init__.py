"""What the search boxes find.

A text can mean several things: `3` may be an order, a delivery's number, or part of an error. Each meaning is
a scope. A search shows the first scope that has a match and links to the others, so that an action on its
rows never reaches a mixture. Every scope is served by an index, or reads a bounded set of rows and says so.
"""

from dataclasses import dataclass
from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext

from django_domain_events.admin.search.errors import Errors
from django_domain_events.admin.search.ids import Ids
from django_domain_events.admin.search.names import EventNames, Subscribers
from django_domain_events.admin.search.scope import Match, Scope
from django_domain_events.admin.search.subjects import PartsOfSubjects, Subjects
from django_domain_events.admin.search.targets import Targets
from django_domain_events.admin.search.tenants import Tenants
from django_domain_events.admin.search.terms import Term

_SCOPES = (Subjects, EventNames, Subscribers, Tenants, Targets, PartsOfSubjects, Ids, Errors)


@dataclass(frozen=True)
class Search:
    #: Chooses the rows. None if nothing was found.
    condition: Q | None
    #: What was found, or where nothing was.
    summary: str
    #: What was not searched, although it might match.
    limits: list[str]
    #: The label and the search text of each way to search on.
    alternatives: list[tuple[str, str]]
    #: The list's filters that every row found also matches. An action checks them again before it acts.
    filters: dict[str, str]

    def narrow(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        return rows.none() if self.condition is None else rows.filter(self.condition)


def search(request: HttpRequest, rows: QuerySet[Any], text: str) -> Search:
    """Search these events or deliveries, as far as the user may see them."""
    term = Term.read(text, [scope.key for scope in _SCOPES])
    scopes = [scope for scope in (kind(request, rows, term) for kind in _SCOPES) if scope.applies()]
    wanted = [scope for scope in scopes if term.scope in (None, scope.key)]
    tried: dict[Scope, Match] = {}
    match = Match()
    for scope in sorted(wanted, key=lambda scope: not scope.comes_first()):
        match = tried[scope] = scope.find()
        if match.condition is not None:
            break
    summary = match.summary
    if match.condition is None:
        places = ", ".join(str(scope.label) for scope in tried)
        summary = gettext("Nothing was found in: %s.") % places if tried else gettext("Nothing was searched.")
    others = [(str(scope.label), term.within(scope.key)) for scope in scopes if scope not in tried]
    return Search(
        match.condition,
        summary,
        limits=[limit for one in tried.values() for limit in one.limits],
        alternatives=[more for one in tried.values() for more in one.continuations] + others,
        filters=match.filters,
    )
