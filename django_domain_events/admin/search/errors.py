"""Searches the errors of failing deliveries, as the user would be shown them.

The search text never reaches the database. If it chose even the candidates, then which rows fit within the
limit, and how long they take, would tell whether a hidden value contains the text. So the same rows are
read for every text, and are redacted before they are compared.
"""

from collections.abc import Iterator

from django.db.models import Q
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.base import VIEW_DELIVERIES, allowed
from django_domain_events.admin.paging import newest_ids
from django_domain_events.admin.search.scope import Match, Scope
from django_domain_events.models.delivery import FAILING, with_status
from django_domain_events.redaction import PAGE_EVENT_BYTES, Redactor
from django_domain_events.templatetags.domain_events_admin import number
from django_domain_events.templatetags.domain_events_redaction import may_read

MOST_ERRORS = 1000


class Errors(Scope):
    key, label = "errors", _("errors of failing deliveries")

    def applies(self) -> bool:
        return allowed(self.request, VIEW_DELIVERIES)

    def find(self) -> Match:
        deliveries = self.deliveries if self.lists_events else self.rows
        failing = deliveries.filter(with_status(*FAILING))
        ids = newest_ids(failing, MOST_ERRORS + 1, self.term.before)
        searched = ids[: self.db.count_within(ids[:MOST_ERRORS], PAGE_EVENT_BYTES)]
        wanted = _comparable(self.term.text)
        found = [id for id, text in self._shown(searched) if wanted in _comparable(text)]

        limits, continuations = [], []
        if not may_read(self.request):
            limits.append(
                gettext("Only each error's class and place were searched: you may not view its message.")
            )
        if self.term.before:
            limits.append(gettext("Errors from delivery #%d on were not searched.") % self.term.before)
        if len(searched) < len(ids):
            limit = gettext(
                "Only the errors of %s failing deliveries were searched, and there are older ones. "
                "Filter the deliveries first, or use the Failures page, which has them all."
            )
            limits.append(limit % number(len(searched)))
            continuations.append((gettext("older errors"), self.term.within(self.key, searched[-1])))
        condition = self.of_deliveries(Q(pk__in=found)) if found else None
        summary = gettext("Found in the errors of failing deliveries.")
        filters = {} if self.lists_events else {"status": "failing"}
        return Match(condition, summary, limits, continuations, filters)

    def _shown(self, ids: list[int]) -> Iterator[tuple[int, str]]:
        rows = self.deliveries.filter(pk__in=ids)
        if may_read(self.request):
            columns = ("pk", "error_class", "error_location", "last_error", "event__data", "event__metadata")
            for id, error_class, location, error, *content in rows.values_list(*columns):
                yield id, f"{error_class} {location} {Redactor(*content).redact(error)}"
        else:
            for id, error_class, location in rows.values_list("pk", "error_class", "error_location"):
                yield id, f"{error_class} {location}"


def _comparable(text: str) -> str:
    # A page shows a line break as a space, and so that is what people copy.
    return " ".join(text.casefold().split())
