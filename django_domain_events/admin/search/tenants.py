"""Searches for a tenant by its whole text."""

from django.db.models import Q
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.sample import sample_for
from django_domain_events.admin.search.scope import Match, Scope
from django_domain_events.admin.search.terms import spellings
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.text import as_label


class Tenants(Scope):
    key, label = "tenants", _("tenants")

    def applies(self) -> bool:
        return reaches_whole_system() and sample_for(self.request).has_tenants

    def find(self) -> Match:
        for tenant in spellings(self.term.typed, self.term.text):
            if self.events.filter(tenant=tenant).exists():
                summary = gettext("Found by tenant: %s.") % as_label(tenant)
                return Match(self.of_events(Q(tenant=tenant)), summary)
        return Match()
