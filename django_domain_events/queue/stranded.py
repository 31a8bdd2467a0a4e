"""Finds deliveries that are blocked although nothing is ahead of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from django.db.models import BigIntegerField, Min, QuerySet, UUIDField, Value

from django_domain_events.backends.base import Backend
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue import order, transitions
from django_domain_events.queue.policy import policy_for


class Mended(NamedTuple):
    unblocked: int
    #: A crash can also leave a group open whose work is done, so the caller should check the groups.
    has_open_groups: bool


def mend_stranded(db: Backend, subscribers: Sequence[Subscriber]) -> Mended:
    """Unblock the stranded deliveries, and report whether any group is open.

    A delivery is stranded if a crash or a race kept its predecessor from unblocking it, or if its subscriber
    no longer has the order that blocked it.
    """
    policies = {name: policy_for(subscriber) for subscriber in subscribers for name in subscriber.names}
    blocked = db.deliveries.filter(subscriber__in=policies)._blocked()
    keys = blocked.values_list("subscriber", "key", "key_source").annotate(member=Min("id"))
    rows = list(keys.union(_first_open_group(), all=True))
    blocked_keys = [row for row in rows if row[0]]
    members, ids, changed = [], list[int](), set()
    for name, key, key_source, member in blocked_keys:
        if key and policies[name].keeps_order and key_source == policies[name].key_source:
            members.append(member)
        elif key:
            changed.add((name, key_source))
    for name, key_source in changed:
        # Once these are due, a claim decides anew which of them must wait.
        ids += (
            blocked.filter(subscriber=name, key_source=key_source)
            .exclude(key=None)
            .values_list("id", flat=True)
        )
    if any(key is None for _, key, _, _ in blocked_keys):
        ids += order.next_in_sequence(db, subscriber__in=policies)
    unblocked = transitions.unblock(db, sorted(ids)) + transitions.unblock_successors(db, members)
    return Mended(unblocked, any(id for name, _, _, id in rows if not name))


def _first_open_group() -> QuerySet[OpenGroup, Any]:
    """One row with no subscriber. It joins the blocked keys' statement, to cost no statement of its own."""
    blanks = Value(""), Value(None, UUIDField()), Value(None, BigIntegerField())
    return OpenGroup.objects.values_list(*blanks).annotate(first=Min("id"))
