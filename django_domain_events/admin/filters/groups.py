"""Filters deliveries by their event's group."""

from typing import Any
from uuid import UUID

from django.db.models import QuerySet
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.filters.base import LinkFilter
from django_domain_events.models.group import OpenGroup


class GroupFilter(LinkFilter):
    title, parameter_name = _("group"), "group"

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        try:
            uuid = UUID(value.strip())
        except ValueError:
            raise self.refusal(gettext("It takes the id of the event that follows a group.")) from None
        # `then_uuid` has no index. The range changes no result, and spares reading other events.
        ids = (
            OpenGroup.objects.using(rows.db).filter(uuid=uuid).values_list("first_event_id", "last_event_id")
        )
        if within := ids.first():
            rows = rows.filter(event__id__range=within)
        return rows.filter(event__then_uuid=uuid)
