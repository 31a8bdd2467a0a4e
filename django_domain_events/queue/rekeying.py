"""Computes the keys of waiting deliveries again, after `ordered_by` or `dedupe_by` has changed.

This runs the project's code, so it holds no lock and no transaction meanwhile.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple
from uuid import UUID

from django.db import transaction

from django_domain_events.backends import Backend
from django_domain_events.backends.base import chunks
from django_domain_events.backends.rows import ClaimedDelivery, hash_in_target
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.failures import message_of
from django_domain_events.models.delivery import DONE, DeliveryQuerySet, OrderState, Status
from django_domain_events.queue import transitions
from django_domain_events.queue.envelopes import as_published, envelope_of
from django_domain_events.queue.transitions import NewKey
from django_domain_events.text import one_line

logger = logging.getLogger("django_domain_events")

_PAYLOADS_AT_ONCE, _BYTES_AT_ONCE = 100, 2 * 1024 * 1024


class KeyOption(NamedTuple):
    subscriber: Subscriber
    fingerprint: int
    deduplicates: bool

    def outdated(self, db: Backend) -> DeliveryQuerySet:
        """The subscriber's deliveries whose key came from another option, or from none."""
        return db.deliveries.filter(subscriber__in=self.subscriber.names).exclude(key_source=self.fingerprint)


def rekey_outdated(db: Backend, option: KeyOption) -> bool:
    """Give each outdated delivery that is not done today's key. False if some were locked, and are left."""
    rows, ids = option.outdated(db), set[int]()
    with db.read_committed():
        # One query for each index.
        for kind in (
            rows._in_due_index(),
            rows._in_partitions(),
            rows.filter(order_state__in=OrderState.values),
            rows._with_status(Status.FAILED),
        ):
            ids.update(kind.values_list("id", flat=True))
    is_complete = True
    errors, last_error = 0, ""
    # During a deploy, a manager with the other option may be undoing this. With the oldest deliveries last,
    # the claim that follows still finds some that it can start.
    for chunk in _loadable_chunks(db, sorted(ids, reverse=True)):
        keys = {}
        for delivery in filter(lambda delivery: _takes_a_key(option, delivery), db.load(chunk)):
            try:
                keys[delivery.id] = _compute_key(db, option.subscriber, delivery)
            except Exception as error:
                errors, last_error = errors + 1, f"{type(error).__name__}: {message_of(error)}"
        is_complete &= _store(db, option, chunk, keys)
    if errors:
        message = "%d waiting deliveries of %s keep their old key, since the new one cannot be computed. %s"
        logger.warning(message, errors, option.subscriber.name, one_line(last_error))
    return is_complete


def _loadable_chunks(db: Backend, ids: Sequence[int]) -> Iterator[Sequence[int]]:
    for rest in chunks(ids, _PAYLOADS_AT_ONCE):
        while count := db.count_within(rest, _BYTES_AT_ONCE):
            yield rest[:count]
            rest = rest[count:]


def _takes_a_key(option: KeyOption, delivery: ClaimedDelivery) -> bool:
    """A sequence is fixed at publish, and an unrouted delivery gets its key when it is retried."""
    route = get_registry().route(option.subscriber, delivery.name)
    is_readable = route is not None and delivery.version <= route.version
    return is_readable and delivery.position is None and not delivery.unrouted


def _compute_key(db: Backend, subscriber: Subscriber, delivery: ClaimedDelivery) -> UUID | None:
    route = get_registry().route(subscriber, delivery.name)
    assert route is not None
    with (
        # In a TestCase, a failed query of the project's must not ruin the test's own transaction.
        transaction.atomic(db.alias) if db.connection.in_atomic_block else nullcontext(),
        as_published(delivery),
    ):
        payload = route.read(delivery.data, delivery.version)
        text = subscriber.key_of(payload, partial(envelope_of, delivery, delivery.target))
    return None if text is None else hash_in_target(delivery.tenant, delivery.target, text)


def _store(db: Backend, option: KeyOption, ids: Sequence[int], keys: Mapping[int, UUID | None]) -> bool:
    """A delivery that is not in `keys` keeps its key. Returns whether all could be locked."""
    rows = option.outdated(db).filter(id__in=ids).exclude(status__in=DONE)
    with db.writing():
        locked = rows.select_for_update(skip_locked=True).order_by("id")
        new_keys = []
        for id, old, was_replaceable in locked.values_list("id", "key", "replaceable"):
            # A change of option must discard nothing, so only a confirmed key stays replaceable. The first
            # release stored None here, and may have published under `dedupe_by`.
            is_confirmed = id in keys and keys[id] == old and was_replaceable is not False
            new_keys.append(NewKey(id, old, keys.get(id, old), is_confirmed and option.deduplicates))
        transitions.rekey(db, new_keys, option.fingerprint)
        return len(new_keys) == len(ids) or not rows.exists()
