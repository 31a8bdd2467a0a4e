"""Searches by a row's number, by an event's id or correlation id, or by the first characters of those."""

import re
from uuid import UUID

from django.db.models import Q
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.search import scope
from django_domain_events.admin.search.scope import Match, Scope
from django_domain_events.templatetags.domain_events_admin import number

_START_OF_UUID = re.compile(r"[0-9a-f]{6,32}")


class Ids(Scope):
    key, label = "ids", _("ids")

    def applies(self) -> bool:
        return self._number is not None or bool(self._hex)

    def comes_first(self) -> bool:
        # Pages and commands write a delivery's number as "#812". They never show an event's.
        is_delivery = self.term.text.startswith("#") and not self.lists_events
        return len(self._hex) == 32 or (self._number is not None and (is_delivery or bool(self.term.kind)))

    def find(self) -> Match:
        everything = self.events if self.lists_events else self.deliveries
        if self._number is not None and everything.filter(pk=self._number).exists():
            row = {"name": self.rows.model._meta.verbose_name, "number": self._number}
            return Match(Q(pk=self._number), gettext("Found by number: %(name)s #%(number)d.") % row)
        return self._by_uuid() if self._hex else Match()

    @property
    def _number(self) -> int | None:
        return self.term.number if self.term.kind.lower() in ("", self.rows.model._meta.model_name) else None

    @property
    def _hex(self) -> str:
        digits = self.term.text.lower().removeprefix("urn:uuid:").strip("{}.\u2026").replace("-", "")
        return digits if _START_OF_UUID.fullmatch(digits) else ""

    def _by_uuid(self) -> Match:
        first, last = (UUID(self._hex.ljust(32, digit)) for digit in "0f")
        condition, limits = _either("range", (first, last)), []
        if first == last:
            condition = _either("exact", first)
        elif not self.db.sorts_uuids_as_text:
            newest, are_all = self.newest_events()
            hyphens = sum(len(self._hex) > position for position in (8, 12, 16, 20))
            starting = newest.filter(_either("startswith", str(first)[: len(self._hex) + hyphens]))
            condition = Q(pk__in=starting.values("pk"))
            limit = gettext("Only the newest %s events were searched for the start of an id.")
            limits = [] if are_all else [limit % number(scope.NEWEST_EVENTS)]
        if not self.events.filter(condition).exists():
            return Match(limits=limits)
        return Match(self.of_events(condition), gettext("Found by event id or correlation id."), limits)


def _either(lookup: str, value: object) -> Q:
    return Q(**{f"uuid__{lookup}": value}) | Q(**{f"correlation_id__{lookup}": value})
