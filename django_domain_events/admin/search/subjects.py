"""Searches subjects: whole ones through their index, and parts of them in the newest events."""

import re
from collections.abc import Iterator
from itertools import islice

from django.apps import apps
from django.db.models import Q, QuerySet, Value
from django.db.models.functions import Lower
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.search import scope
from django_domain_events.admin.search.scope import Match, Scope, some_of
from django_domain_events.admin.search.terms import Term, spellings, words
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Event
from django_domain_events.operations.ids import read_uuid
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.templatetags.domain_events_admin import number

MOST_KINDS, MOST_SUBJECTS = 100, 500
# Sorts after digits and alphabets, both by code point and in the collations of languages.
_LATE_LETTER = "\u9fa5"
# A longer number is seldom part of another by chance, and may be part of a telephone number.
_SHORT_NUMBER = 5


class Subjects(Scope):
    """A whole subject, or the key of one: `order 3` and `3` find "shop.order:3", but not "shop.order:30"."""

    key, label = "subjects", _("subjects")

    def find(self) -> Match:
        term = self.term
        limits: list[str] = []
        found = self._stored([term.typed, term.text]) or self._stored([term.text.lower()])
        if not found and term.key:
            kinds, limits = self.kinds()
            kinds += [kind for kind in _kinds_in_code() if _is_kind(kind, term.kind)]
            keys = spellings(term.key)
            if uuid := read_uuid(term.key):
                keys += str(uuid), uuid.hex
            found = self._stored([f"{kind}:{key}" for kind in set(kinds) for key in keys])
        if not found:
            return Match(limits=limits)
        summary = gettext("Found by subject: %s.") % some_of(found)
        return Match(self.of_events(Q(subject__in=found)), summary, limits)

    def kinds(self) -> tuple[list[str], list[str]]:
        """The stored kinds of subject, such as "shop.order", that the term allows. Also any limit."""
        # The index skips quickly only through all tenants' subjects. Another's kind is never shown, and finds
        # nothing here, so it matters only if such kinds use up the limit.
        kinds = list(islice(_stored_kinds(self.db.events), MOST_KINDS + 1))
        if len(kinds) > MOST_KINDS and not reaches_whole_system():
            kinds = list(islice(_stored_kinds(self.events), MOST_KINDS + 1))
        limit = gettext("Only the first %s kinds of subject were searched. Give the whole subject.")
        limits = [limit % number(MOST_KINDS)] if len(kinds) > MOST_KINDS else []
        return [kind for kind in kinds[:MOST_KINDS] if _is_kind(kind, self.term.kind)], limits

    def _stored(self, subjects: list[str]) -> list[str]:
        return list(_subjects(self.events.filter(subject__in=subjects)).order_by("subject").distinct())


class PartsOfSubjects(Subjects):
    key, label = "parts", _("parts of subjects")

    def find(self) -> Match:
        newest, are_all = self.newest_events()
        found, limits = self._containing(newest), []
        if not are_all:
            limit = gettext(
                "Only the newest %s events were searched for every part of a subject. "
                "To search them all, give the whole subject."
            )
            limits.append(limit % number(scope.NEWEST_EVENTS))
            if len(found) <= MOST_SUBJECTS and self.term.number is None:
                found = list(dict.fromkeys(found + self._starting()))
        if not found:
            return Match(limits=limits)
        if len(found) > MOST_SUBJECTS:
            limit = gettext("More subjects match. Only the events of %s of them are included.")
            limits.append(limit % number(MOST_SUBJECTS))
        found = found[:MOST_SUBJECTS]
        summary = gettext("Found by part of the subject: %s.") % some_of(found)
        return Match(self.of_events(Q(subject__in=found)), summary, limits)

    def _containing(self, events: QuerySet[Event]) -> list[str]:
        """The subjects of these events that contain the term, the latest first."""
        # Databases do not agree on the case of letters outside ASCII. So they only narrow the search.
        text = self.term.text if self.term.number is None else self.term.key
        plain = max(re.findall(r"[ -~]*", text), key=len)
        likely = events.alias(lower=Lower("subject")).filter(lower__contains=Lower(Value(plain)))
        pattern = _pattern(self.term)
        found: dict[str, None] = {}
        for subject in _subjects(likely).order_by("-pk"):
            if pattern.search(subject):
                found[subject] = None
            if len(found) > MOST_SUBJECTS:
                break
        return list(found)

    def _starting(self) -> list[str]:
        """Subjects of any age that start with the term, or whose key does. The index has those together."""
        starts = spellings(self.term.text)
        if self.term.key:
            starts += [f"{kind}:{key}" for kind in self.kinds()[0] for key in spellings(self.term.key)]
        found: list[str] = []
        for start in dict.fromkeys(starts):
            events = self.events.filter(subject__gte=start, subject__lt=start + _LATE_LETTER)
            # Where a collation ignores punctuation, the range has other subjects too, perhaps very many.
            following = _subjects(events).order_by("subject").distinct()[: MOST_SUBJECTS + 1]
            found += [subject for subject in following if subject.startswith(start)]
            if len(found) > MOST_SUBJECTS:
                break
        return found


def _subjects(events: QuerySet[Event]) -> "QuerySet[Event, str]":
    return events.values_list("subject", flat=True)


def _stored_kinds(events: QuerySet[Event]) -> Iterator[str]:
    """Skips through the index, from each kind to the next.

    A collation that ignores punctuation puts "order:3" before "orderline:3", and "order:x" after it. So this
    skips a kind's numbers first. Skipping its other keys can still miss a longer kind among them.
    """
    rest = with_kind = _subjects(events.filter(subject__contains=":")).order_by("subject")
    seen = set()
    while subject := rest.first():
        kind, _colon, key = subject.partition(":")
        if kind not in seen:
            seen.add(kind)
            yield kind
        rest = with_kind.filter(subject__gt=subject)
        if re.match("[0-9]", key):
            rest = rest.filter(subject__gt=f"{kind}:a")
        else:
            rest = rest.filter(subject__gt=f"{kind}:{_LATE_LETTER}")
            rest = rest.exclude(subject__startswith=f"{kind}:")


def _kinds_in_code() -> set[str]:
    """Those of the models and of the events' templates, in case `_stored_kinds` has missed one."""
    templates = [one.subject.template for one in get_registry().event_types if one.subject]
    labels = {model._meta.label_lower for model in apps.get_models()}
    return labels.union(template.partition(":")[0] for template in templates)


def _is_kind(kind: str, typed: str) -> bool:
    """Whether the typed kind is the last words of this one. "order" is not "shop.reorder"."""
    own, wanted = words(kind), "".join(words(typed))
    return any("".join(own[start:]) == wanted for start in range(len(own) + 1))


def _pattern(term: Term) -> re.Pattern[str]:
    """A number matches only as a whole, so that a search for order 3 never reaches order 30."""
    if term.number is None or (not term.kind and len(term.key) > _SHORT_NUMBER):
        return re.compile(re.escape(term.text if term.number is None else term.key), re.IGNORECASE)
    kind = "".join(rf"{re.escape(word)}s?[\W_]*" for word in words(term.kind))
    return re.compile(rf"(?<![^\W_]){kind}{term.key}(?![^\W_])", re.IGNORECASE)
