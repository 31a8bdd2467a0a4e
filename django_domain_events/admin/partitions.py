"""One subscriber's partitions: the busiest, the held, and any one that is asked for."""

from collections.abc import Iterator
from typing import Any

from django.http import Http404, HttpRequest
from django.utils.translation import gettext

from django_domain_events.admin.base import PAUSE
from django_domain_events.admin.buttons import Button, permitted
from django_domain_events.admin.links import Links, partition_address
from django_domain_events.backends import database
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.operations.obstacles import obstacles
from django_domain_events.operations.partition_names import (
    can_be_restricted,
    is_partitioned_by_target,
    read_partition,
)
from django_domain_events.operations.partition_status import (
    PartitionStatus,
    partition_report,
    partition_status,
)
from django_domain_events.operations.partition_totals import partition_totals
from django_domain_events.operations.selection import subscriber_names
from django_domain_events.queue.partitions.ids import PartitionId, is_for_expansions, target_partition
from django_domain_events.tenancy import tenant_text

_MOST_LISTED = 25


def partitions_page(request: HttpRequest, links: Links) -> dict[str, Any]:
    db = database()
    try:
        names = subscriber_names(db, request.GET.get("subscriber", ""))
    except DomainEventsError as error:
        raise Http404(str(error)) from None
    name, now, notices, found = names[0], db.now(), obstacles(names[:1]), []
    by_target, tenant = is_partitioned_by_target(name), request.GET.get("partition_tenant", "")
    if asked := request.GET.get("partition", ""):
        try:
            partition = read_partition(name, asked)
            if by_target:
                partition = target_partition(tenant_text(tenant or None), asked)
            found.append(partition_status(db, names, partition, now))
        except DomainEventsError as error:
            notices.append(str(error))
    report = partition_report(db, names, now, _MOST_LISTED)

    def filters(one: PartitionStatus) -> dict[str, Any]:
        return {"target": one.text, "tenant": one.tenant or ""} if by_target else {"partition": one.text}

    def rows(partitions: list[PartitionStatus]) -> list[dict[str, Any]]:
        return [
            {
                "status": one,
                "due_url": one.text and links.deliveries(subscriber=name, **filters(one), status="due"),
                "buttons": permitted(request, *_buttons(links, name, one)),
            }
            for one in partitions
        ]

    return {
        "title": gettext("Partitions of %s") % name,
        "subscriber": name,
        "subscriber_url": links.deliveries(subscriber=name),
        "notices": notices,
        "asked": asked,
        "asked_tenant": tenant if by_target else None,
        "found": rows(found),
        "busiest": rows(report.busiest),
        "restricted": rows(report.restricted),
        "counted_all": report.counted_all,
        "may_have_more": len(report.restricted) == _MOST_LISTED,
        "totals": partition_totals(db, [names], now)[names],
    }


def _buttons(links: Links, subscriber: str, one: PartitionStatus) -> Iterator[Button]:
    partition = PartitionId(one.key, one.text, one.tenant)
    fields = {"subscriber": subscriber, **partition_address(partition)}
    may_restrict = can_be_restricted(subscriber, partition)
    if one.is_held:
        yield Button(gettext("Resume"), PAUSE, links.to("resume_partition"), fields, "primary")
    if may_restrict and not one.paused:
        yield Button(gettext("Pause"), PAUSE, links.to("pause_partition"), fields)
    if (may_restrict and not is_for_expansions(one.key)) or one.own_concurrency or one.own_rate:
        yield Button(gettext("Limits…"), PAUSE, links.to("limit_partition"), fields)
