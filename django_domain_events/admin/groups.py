"""What an event's page shows of the group that it belongs to, or that it has followed."""

import json
from typing import Any

from django_domain_events.admin.links import Links
from django_domain_events.backends import database
from django_domain_events.models import Event
from django_domain_events.models.delivery import Status
from django_domain_events.models.group import OpenGroup
from django_domain_events.operations.reach import reachable_events
from django_domain_events.queue.groups.progress import Tally, read_all


def membership(member: Event, links: Links) -> dict[str, Any] | None:
    """A group and its deliveries have their members' tenant, so whoever reaches a member may see them."""
    if member.then_uuid is None:
        return None
    db = database()
    group = OpenGroup.objects.using(db.alias).defer("data").filter(uuid=member.then_uuid).first()
    if group is None:
        return {"then": reachable_events().filter(uuid=member.then_uuid).only("name", "published_at").first()}
    tallies = read_all(db, group)
    holding = [tally for tally in tallies if group.is_held_by(tally.status)]
    total = sum(tally.deliveries for tally in tallies)

    def row(tally: Tally) -> dict[str, Any]:
        url = links.deliveries(group=group.uuid, subscriber=tally.subscriber, status=tally.status)
        return {"tally": tally, "url": url, "newest_url": links.delivery(tally.newest)}

    return {
        "open": group,
        "total": total,
        "ended": total - sum(tally.deliveries for tally in holding),
        "holding": [row(tally) for tally in sorted(holding, key=lambda one: one.status != Status.FAILED)],
        "others": [row(tally) for tally in tallies if tally not in holding],
        "needs_decision": any(tally.status == Status.FAILED for tally in holding),
    }


def final_counts(then: Event, links: Links) -> dict[str, Any] | None:
    if not then.group_counts:
        return None
    counts = json.loads(then.group_counts)
    failed_url = counts[Status.FAILED] and links.deliveries(group=then.uuid, status=Status.FAILED)
    return {"counts": counts.items(), "failed_url": failed_url}
