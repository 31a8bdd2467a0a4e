"""Searches the names of events and subscribers, including those that are no longer in the code."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from django.db.models import Q, QuerySet
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.base import VIEW_DELIVERIES, allowed
from django_domain_events.admin.filters.names import event_names
from django_domain_events.admin.paging import newest_ids
from django_domain_events.admin.search.scope import Match, Scope, some_of
from django_domain_events.admin.search.terms import Term, spellings, words
from django_domain_events.backends.distinct import distinct_values
from django_domain_events.backends.rows import DELIVERIES, EVENTS
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.delivery import DONE, with_status
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.queue.counts import unfinished_names
from django_domain_events.templatetags.domain_events_admin import number

MOST_DELIVERIES = 1000


class EventNames(Scope):
    key, label = "events", _("event names")

    def find(self) -> Match:
        stored = distinct_values(self.db, EVENTS, "name")
        if not (names := _matching(self.term, stored, event_names, self.events, "name")):
            return Match()
        return Match(self.of_events(Q(name__in=names)), gettext("Found by event name: %s.") % some_of(names))


class Subscribers(Scope):
    key, label = "subscribers", _("subscribers")

    def applies(self) -> bool:
        return allowed(self.request, VIEW_DELIVERIES)

    def comes_first(self) -> bool:
        is_whole_name = any(get_registry().subscriber(name) for name in spellings(self.term.text))
        return is_whole_name and not self.lists_events

    def find(self) -> Match:
        done = [f"status = '{status}' AND finished_at IS NOT NULL" for status in DONE]
        stored = unfinished_names(self.db) | distinct_values(self.db, DELIVERIES, "subscriber", *done)
        reachable = self.deliveries.filter(with_status())
        if not (names := _matching(self.term, stored, get_registry().names_of, reachable, "subscriber")):
            return Match()
        condition, limits = Q(subscriber__in=names) & with_status(), []
        if self.lists_events:
            # No index leads from a subscriber to its events in their order.
            ids = newest_ids(self.deliveries.filter(condition), MOST_DELIVERIES + 1)
            condition = Q(pk__in=ids[:MOST_DELIVERIES])
            limit = gettext(
                "Only the events of the newest %s deliveries are included. The Deliveries page has them all."
            )
            limits = [limit % number(MOST_DELIVERIES)] if len(ids) > MOST_DELIVERIES else []
        return Match(
            self.of_deliveries(condition), gettext("Found by subscriber: %s.") % some_of(names), limits
        )


def _matching(
    term: Term,
    stored: Collection[str],
    names_of: Callable[[str], Iterable[str]],
    reachable: QuerySet[Any],
    column: str,
) -> list[str]:
    """The stored names that the term means, under any of their aliases. A whole name means only itself.

    `stored` has every tenant's names, since only those can be read quickly. A name counts if it is in this
    column of a reachable row.
    """

    def those(fits: Callable[[str], bool]) -> list[str]:
        names = [name for name in stored if any(fits(alias) for alias in (name, *names_of(name)))]
        if reaches_whole_system():
            return sorted(names)
        return sorted(reachable.filter(**{f"{column}__in": names}).values_list(column, flat=True).distinct())

    whole = those(lambda name: name == term.text) or those(lambda name: name.lower() == term.text.lower())
    # A number is hardly meant as part of a name such as "s3.uploaded".
    if whole or (term.number is not None and term.scope is None):
        return whole
    wanted = words(term.text)
    return those(lambda name: _has_words(name, wanted) if wanted else term.text in name)


def _has_words(name: str, wanted: list[str]) -> bool:
    own = words(name)
    if "".join(wanted) in "".join(own):
        return True
    # "order placed" also means "orders.placed".
    return all(any(word.startswith(start) for word in own) for start in wanted)
