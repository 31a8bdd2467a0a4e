"""Searches for a target by its whole text."""

from django.db.models import Max, Q
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.base import VIEW_DELIVERIES, allowed
from django_domain_events.admin.search.scope import Match, Scope
from django_domain_events.admin.search.terms import spellings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.templatetags.domain_events_admin import number
from django_domain_events.text import as_label

#: No index has the targets, since every delivery would pay for it. So one search reads this many ids.
MOST_IDS = 500_000


class Targets(Scope):
    key, label = "targets", _("targets")

    def applies(self) -> bool:
        has_any = any(subscriber.targets for subscriber in get_registry().subscribers)
        return has_any and allowed(self.request, VIEW_DELIVERIES)

    def find(self) -> Match:
        before = self.term.before or (self.deliveries.aggregate(last=Max("pk"))["last"] or 0) + 1
        first, limits, continuations = before - MOST_IDS, [], []
        if self.term.before:
            limits.append(gettext("Targets from delivery #%d on were not searched.") % before)
        if self.deliveries.filter(pk__lt=first).exists():
            limit = gettext("Only the targets of %s deliveries were searched, and there are older ones.")
            limits.append(limit % number(MOST_IDS))
            continuations.append((gettext("older targets"), self.term.within(self.key, first)))
        for target in spellings(self.term.typed, self.term.text):
            condition = Q(target=target, pk__gte=first, pk__lt=before)
            if target and self.deliveries.filter(condition).exists():
                summary = gettext("Found by target: %s.") % as_label(target)
                return Match(self.of_deliveries(condition), summary, limits, continuations)
        return Match(limits=limits, continuations=continuations)
