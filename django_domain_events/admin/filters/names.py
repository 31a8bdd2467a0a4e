"""Filters by the name of a subscriber, of an event, or of a subject."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.filters.base import Choices, Filter, LinkFilter
from django_domain_events.admin.parameters import suggestion
from django_domain_events.admin.sample import sample_for
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.events.subjects import subject_text
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models.bookkeeping import SubscriberStats
from django_domain_events.models.delivery import DeliveryQuerySet
from django_domain_events.operations.reach import reachable_deliveries, reachable_events, reaches_whole_system


class NameFilter(Filter):
    """Its choices may lack a name that only old rows have. So it takes any name, and notes an unknown one."""

    def is_known(self, name: str) -> bool:
        raise NotImplementedError

    def meant_by(self, given: str, choices: dict[str, Any]) -> str | None:
        meant = super().meant_by(given, choices)
        return None if meant is None or self.is_known(given) else meant

    def notes(self, *, has_rows: bool) -> Iterator[str]:
        name = str(self.value())
        if not has_rows and not self.is_known(name):
            others = [choice for choice, _label in self.lookup_choices if choice != name]
            unknown = gettext("The name “%s” is neither in the code nor in the database.") % name
            yield unknown + suggestion(name, others)


class SubscriberFilter(NameFilter):
    title, parameter_name = _("subscriber"), "subscriber"

    def options(self, request: HttpRequest) -> Choices:
        registry = get_registry()
        if event := request.GET.get("event"):
            names = {route.subscriber.name for route in registry.routes(event)}
        else:
            names = {subscriber.name for subscriber in registry.subscribers}
            if reaches_whole_system():
                stats = SubscriberStats.objects.using(database().alias).filter(span=SubscriberStats.ALL_TIME)
                names.update(
                    registry.names_of(name)[0] for name in stats.values_list("subscriber", flat=True)
                )
        return [(name, name) for name in sorted(names)]

    def is_known(self, name: str) -> bool:
        stored = reachable_deliveries().filter(subscriber=name)._with_status()
        return bool(get_registry().subscriber(name)) or stored.exists()

    def narrow(self, rows: DeliveryQuerySet, value: str) -> QuerySet[Any]:
        # A subscriber's current name also matches its aliases. An alias matches only itself. So does any name
        # in a link from the failures page, which groups by the stored name.
        names = get_registry().names_of(value)
        is_exact = value != names[0] or "error_class" in self.request.GET
        rows = rows.filter(subscriber__in=[value] if is_exact else names)
        return rows if "status" in self.request.GET else rows._with_status()


class EventNameFilter(NameFilter):
    title, parameter_name = _("event"), "event"
    column = "event__name"

    def options(self, request: HttpRequest) -> Choices:
        registry = get_registry()
        names = sample_for(request).names
        names.update(name for one in registry.subscribers for name in one.patterns if "*" not in name)
        names.update(event_type.name for event_type in registry.event_types)
        if subscriber := registry.subscriber(request.GET.get("subscriber", "")):
            names = {name for name in names if registry.route(subscriber, name)}
        return [(name, name) for name in sorted({event_names(name)[0] for name in names})]

    def is_known(self, name: str) -> bool:
        return bool(get_registry().event_type(name)) or reachable_events().filter(name=name).exists()

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(**{f"{self.column}__in": event_names(value)})


class OwnNameFilter(EventNameFilter):
    title, column = _("name"), "name"


class SubjectsFilter(LinkFilter):
    """Its value is a JSON list of subjects, because a subject may contain any separator."""

    title, parameter_name = _("subject"), "subjects"

    def label(self, value: str) -> str:
        return ", ".join(self._read(value))

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(subject__in=self._read(value))

    def _read(self, value: str) -> list[str]:
        with suppress(ValueError, RecursionError, InvalidEvent):
            if isinstance(subjects := json.loads(value), list):
                return [subject_text(subject) for subject in subjects]
        raise self.refusal(gettext("It takes a JSON list of subjects."))


def event_names(name: str) -> tuple[str, ...]:
    declared = get_registry().event_type(name)
    return tuple(declared.names) if declared else (name,)
