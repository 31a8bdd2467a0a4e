"""The open groups, for `status` and the admin."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from django_domain_events.backends.base import Backend
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue.counts import Count
from django_domain_events.timezones import as_utc

_MOST_LISTED, _MOST_COUNTED = 10, 10_000


@dataclass(frozen=True)
class Holder:
    """One of the deliveries that hold a group."""

    id: int
    subscriber: str
    status: str


@dataclass(frozen=True)
class GroupStatus:
    #: The name of the event that follows the group, and the id that it will have.
    then: str
    uuid: UUID
    tenant: str | None
    opened_at: datetime
    despite_failures: bool
    last_event_id: int
    #: None until a manager has checked the group.
    held_by: Holder | None


class OpenGroups(NamedTuple):
    total: Count
    oldest: list[GroupStatus]


def read_open_groups(db: Backend) -> OpenGroups:
    """It reads no members, so the groups' sizes do not matter."""
    groups = OpenGroup.objects.using(db.alias)
    oldest = list(groups.defer("data", "subscribers").order_by("id")[:_MOST_LISTED])
    total = len(oldest) if len(oldest) < _MOST_LISTED else groups[: _MOST_COUNTED + 1].count()
    noted = db.deliveries.filter(id__in=[group.held_by for group in oldest if group.held_by])
    holders = {row[0]: Holder(*row) for row in noted.values_list("id", "subscriber", "status")}
    statuses = [_status(group, holders.get(group.held_by or 0)) for group in oldest]
    return OpenGroups(Count.up_to(_MOST_COUNTED, total), statuses)


def _status(group: OpenGroup, holder: Holder | None) -> GroupStatus:
    return GroupStatus(
        group.name,
        group.uuid,
        group.tenant,
        as_utc(group.opened_at),
        group.despite_failures,
        group.last_event_id,
        holder if holder and group.is_held_by(holder.status) else None,
    )
