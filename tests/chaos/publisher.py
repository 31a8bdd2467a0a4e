"""Publishes until it is killed: singly and in groups, committing and rolling back at random."""

import itertools
import math
import random
import time
from contextlib import nullcontext, suppress

from django.conf import settings
from django.db import Error as DatabaseFault
from django.db import connection, transaction

from django_domain_events import publish, publish_group
from tests.chaos import journal
from tests.chaos.ledger.events import (
    NUMBERS_PER_PUBLISHER,
    PACKED_EVERY,
    PARCEL_EVERY,
    TENANTS,
    Counted,
    Packed,
    Placed,
    Settled,
)
from tests.chaos.ledger.models import Order, Parcel
from tests.chaos.versions import Version

if settings.HAS_FEATURES:
    from django_domain_events import event_tenant

#: While this file exists, the managers are far behind, and publishers slow down.
SLOW_DOWN = settings.FOLDER / "slow-down"
_SLOWER_BY = 5
# A backfill looks for new events once a second.
_LATE_SECONDS, _SECONDS_BETWEEN_LATE_COMMITS, _LATE_EVENTS = 2, 4, 12


class RollBack(Exception):
    pass


class Publisher:
    def __init__(self, number, seed):
        self._chance = random.Random(f"{seed} {number}")
        self._numbers = itertools.count(int(number) * NUMBERS_PER_PUBLISHER)
        self._counted = None

    def run(self):
        # SQLite has one writer, so nothing can overtake an open transaction.
        late_at = 0 if settings.VERSION is Version.FEATURES and not settings.ON_SQLITE else math.inf
        while True:
            count = self._chance.randint(2, 30) if self._chance.random() < 0.1 else 1
            if is_late := time.monotonic() > late_at and journal.has_come("joining"):
                count = _LATE_EVENTS
                late_at = time.monotonic() + _LATE_SECONDS + _SECONDS_BETWEEN_LATE_COMMITS
            try:
                committed = self._place(count, time.monotonic(), is_late=is_late)
                if not journal.has_come("deploy"):
                    journal.note_numbers("history", committed)
                _send_parcels(committed)
                self._count_the_second()
            except DatabaseFault:
                connection.close()
            time.sleep(count / settings.EVENTS_PER_SECOND * (_SLOWER_BY if SLOW_DOWN.exists() else 1))

    def _place(self, count, at, *, savepoint=False, is_late=False):
        """Returns the numbers that it has kept."""
        chance, own = self._chance, list(itertools.islice(self._numbers, count))
        tenant, group = None, None
        if settings.HAS_FEATURES:
            tenant = chance.choice(TENANTS)
            group = own[0] if chance.random() < (0.15 if count == 1 else 0.5) else None
        facts = {"tenant": tenant, "group": group, "version": settings.VERSION, "at": at, "is_late": is_late}
        facts["after_joining"] = journal.has_come("joining")
        as_tenant = event_tenant(tenant) if settings.HAS_FEATURES else nullcontext()
        with suppress(RollBack), transaction.atomic(), as_tenant:
            Order.objects.bulk_create([Order(n=n, **facts) for n in own])
            Parcel.objects.bulk_create([Parcel(n=n, tenant=tenant) for n in _with_parcels(own)])
            events, options = [Placed(n=n) for n in own], {"then": Settled(n=group)} if group else {}
            publish(events[0], **options) if count == 1 else publish_group(events, **options)
            publish_group([Packed(n=n) for n in own if n % PACKED_EVERY == 0])
            journal.note_numbers("published", own)
            if not savepoint and chance.random() < 0.3:
                own += self._place(1, at, savepoint=True)
            time.sleep(_LATE_SECONDS if is_late else chance.random() * 0.005)
            if not is_late and chance.random() < (0.5 if savepoint else 0.15):
                raise RollBack
            return own
        return []

    def _count_the_second(self):
        """The other publisher does the same at about the same time."""
        if (second := int(time.time())) != self._counted:
            event = publish(Counted(n=second), idempotency_key=second)
            journal.note("counted", second, event.created)
            self._counted = second


def _with_parcels(numbers):
    return [n for n in numbers if n % PARCEL_EVERY == 0] if settings.HAS_FEATURES else []


def _send_parcels(numbers):
    """In autocommit, so that only the sources put each write and its event in one transaction."""
    for parcel in Parcel.objects.filter(n__in=_with_parcels(numbers)):
        with event_tenant(parcel.tenant):
            parcel.is_sent = True
            parcel.save()
            # This one changes nothing, so it must publish nothing.
            parcel.save()
            if parcel.n % 2:
                parcel.delete()


def main(number, seed):
    Publisher(number, seed).run()
