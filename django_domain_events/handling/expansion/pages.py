"""Writes the deliveries of one page of targets, in one short transaction."""

from collections.abc import Sequence
from datetime import datetime

from django_domain_events.backends.base import Backend, id_list
from django_domain_events.backends.deadlocks import reruns_after_deadlock
from django_domain_events.backends.rows import DELIVERIES, EVENTS, ClaimedDelivery, NewDelivery, target_key
from django_domain_events.handling.expansion.finding import Found
from django_domain_events.queue import plan, transitions
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.policy import DeliveryPolicy
from django_domain_events.timezones import as_utc

# Each target is a partition. If 100,000 joined the front of the queue, other events would wait for them all.
# So the later ones line up one call apart, and take turns with others as one partition's backlog would.
_MOST_AT_THE_FRONT = 250


def add_page(claim: Claim, expansion: ClaimedDelivery, page: Sequence[Found], earlier: int) -> bool:
    """Returns False, and adds nothing, if the expansion has been discarded or has lost its lease.

    `earlier` is the number of targets on the pages before.
    """
    db = claim.db
    plans = {
        target_key(found.target): _plan(claim.policy, expansion, found, number)
        for number, found in enumerate(page, earlier)
    }
    with db.turn_to_write(claim.subscriber.name, lambda seconds: None):
        is_held = _insert_missing(db, claim, expansion, plans)
    db.wake_managers()
    return is_held


def _plan(policy: DeliveryPolicy, expansion: ClaimedDelivery, found: Found, number: int) -> NewDelivery:
    routing = plan.route_by_key(policy, expansion.tenant, found.target, found.key)
    delivery = plan.plan_delivery(policy, routing, replayed=bool(expansion.replayed))
    delivery.unrouted = found.unrouted
    if policy.partitions_by_tenant and number > _MOST_AT_THE_FRONT:
        delivery.calls_ahead = number - _MOST_AT_THE_FRONT
    return delivery


@reruns_after_deadlock
def _insert_missing(
    db: Backend, claim: Claim, expansion: ClaimedDelivery, plans: dict[int, NewDelivery]
) -> bool:
    with db.writing():
        if (event_id := _held_event_id(db, claim, expansion)) is None:
            return False
        # The event before the delivery, as in an erase or a replay, which this lock keeps out.
        db.execute(f"SELECT id FROM {EVENTS} WHERE id = %s {db.share_lock_clause}", [event_id])
        # A cancel waits for this lock, and then finds every delivery that was added.
        if _held_event_id(db, claim, expansion, db.lock_clause.removesuffix("SKIP LOCKED")) is None:
            return False
        existing = _existing_keys(db, claim.subscriber.names, event_id, list(plans))
        if missing := [each for key, each in plans.items() if key not in existing]:
            due_at = _first_due_at(db, claim.policy, expansion, event_id)
            transitions.insert_deliveries(db, [(event_id, each, due_at) for each in missing], claim.now())
        # Not every lease has a heartbeat, and none of them is sized for all the pages.
        transitions.renew(db, claim.lease.token, [expansion.id], claim.lease.seconds)
    return True


def _held_event_id(db: Backend, claim: Claim, expansion: ClaimedDelivery, lock: str = "") -> int | None:
    """None if the expansion has been discarded or has lost its lease."""
    sql = f"SELECT event_id FROM {DELIVERIES} WHERE id = %s AND token = %s AND NOT discard_requested {lock}"
    return next((id for (id,) in db.execute(sql, [expansion.id, claim.lease.token])), None)


def _existing_keys(db: Backend, names: Sequence[str], event_id: int, keys: Sequence[int]) -> set[int]:
    sql = (
        f"SELECT target_key FROM {DELIVERIES} "
        f"WHERE event_id = %s AND subscriber = %s AND target_key IN ({id_list(keys)})"
    )
    return {key for name in names for (key,) in db.execute(sql, [event_id, name])}


def _first_due_at(db: Backend, policy: DeliveryPolicy, expansion: ClaimedDelivery, event_id: int) -> datetime:
    """The expansion's own, so that the order of a key's events does not depend on when each was expanded."""
    if not policy.delays_targets:
        return expansion.first_due_at
    available_at = db.events.values_list("available_at", flat=True).get(id=event_id)
    return max(expansion.first_due_at, plan.end_of_delay(policy, as_utc(available_at), of_target=True))
