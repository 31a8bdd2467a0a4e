"""Filters deliveries by their status, their cause of failure, or the delivery that holds them back."""

from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin import held_back
from django_domain_events.admin.filters.base import Choices, Filter, LinkFilter
from django_domain_events.backends import database
from django_domain_events.models.delivery import FAILING, DeliveryQuerySet, Status
from django_domain_events.operations.failures import HAS_FAILED
from django_domain_events.operations.ids import read_id
from django_domain_events.operations.reach import reachable_deliveries
from django_domain_events.queue.states import WAITING_STATES, states


class StatusFilter(Filter):
    title, parameter_name, refuses_unknown_values = _("status"), "status", True

    def options(self, request: HttpRequest) -> Choices:
        return [
            *Status.choices,
            ("failing", _("Failed or retrying")),
            ("errors", _("Failing with an error")),
            ("postponed", _("Postponed")),
            ("on_failure", _("Discarded on failure")),
            ("due", _("Due now")),
            ("scheduled", _("Due later")),
            ("held_back", _("Held back")),
            ("waiting", _("Waiting")),
        ]

    def narrow(self, rows: DeliveryQuerySet, value: str) -> QuerySet[Any]:
        counted = states(database().now())
        if value in counted:
            return rows.filter(counted[value].indexed)
        if value == "waiting":
            return rows.filter(Q(*(counted[state].indexed for state in WAITING_STATES), _connector=Q.OR))
        if value == "errors":
            return rows.filter(HAS_FAILED)
        return rows._with_status(*(FAILING if value == "failing" else [value]))


class ErrorClassFilter(LinkFilter):
    title, parameter_name = _("error"), "error_class"

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(HAS_FAILED, error_class=value)


class ErrorLocationFilter(LinkFilter):
    title, parameter_name = _("raised at"), "error_place"

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(error_location=value)


class BehindFilter(LinkFilter):
    title, parameter_name = _("held back by"), "behind"

    def label(self, value: str) -> str:
        return f"#{value.removeprefix('#')}"

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        if (id := read_id(value.removeprefix("#"))) is None:
            raise self.refusal(gettext("It takes a delivery's number."))
        head = reachable_deliveries().filter(pk=id).first()
        return rows & held_back.behind(head) if head else rows.none()
