"""Filters deliveries by their partition or their target."""

from typing import Any

from django.db.models import QuerySet
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.filters.base import LinkFilter
from django_domain_events.queue.partitions.ids import in_partition
from django_domain_events.text import as_label


class PartitionFilter(LinkFilter):
    title, parameter_name = _("partition"), "partition"

    def label(self, value: str) -> str:
        return super().label(as_label(value))

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(in_partition(value))


class TargetFilter(LinkFilter):
    title, parameter_name = _("target"), "target"

    def label(self, value: str) -> str:
        return super().label(as_label(value))

    def narrow(self, rows: QuerySet[Any], value: str) -> QuerySet[Any]:
        return rows.filter(target=value)
