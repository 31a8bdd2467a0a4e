"""Publishes until it is killed: singly and in groups, committing and rolling back at random."""

import itertools
import math
import random
import sys
import time
from contextlib import suppress

import django
from django.conf import settings
from django.db import Error as DatabaseFault
from django.db import connection, transaction

from django_domain_events import event_tenant, publish, publish_group

# A backfill looks for new events once a second.
_LATE_SECONDS, _SECONDS_BETWEEN_LATE_COMMITS, _LATE_EVENTS = 2, 4, 12


class RollBack(Exception):
    pass


def main(number, seed):
    from tests.chaos import journal
    from tests.chaos.ledger.events import (
        NUMBERS_PER_PUBLISHER,
        PACKED_EVERY,
        TENANTS,
        Packed,
        Placed,
        Settled,
    )
    from tests.chaos.ledger.models import Order

    chance, numbers = random.Random(f"{seed} {number}"), itertools.count(number * NUMBERS_PER_PUBLISHER)

    def place(count, *, savepoint=False, is_late=False):
        """Returns the numbers that it has kept."""
        tenant, own = chance.choice(TENANTS), list(itertools.islice(numbers, count))
        then = Settled(n=own[0]) if chance.random() < (0.15 if count == 1 else 0.5) else None
        facts = {
            "tenant": tenant,
            "group": then and then.n,
            "by_new_release": settings.IS_NEW_RELEASE,
            "after_joining": journal.has_come("joining"),
            "is_late": is_late,
        }
        with suppress(RollBack), transaction.atomic(), event_tenant(tenant):
            Order.objects.bulk_create([Order(n=n, **facts) for n in own])
            events = [Placed(n=n) for n in own]
            publish(events[0], then=then) if count == 1 else publish_group(events, then=then)
            publish_group([Packed(n=n) for n in own if n % PACKED_EVERY == 0])
            journal.note_numbers("published", own)
            if not savepoint and chance.random() < 0.3:
                own += place(1, savepoint=True)
            time.sleep(_LATE_SECONDS if is_late else chance.random() * 0.005)
            if not is_late and chance.random() < (0.5 if savepoint else 0.15):
                raise RollBack
            return own
        return []

    # SQLite has one writer, so nothing can overtake an open transaction.
    late_at = math.inf if settings.IS_NEW_RELEASE or settings.ON_SQLITE else 0
    while True:
        count = chance.randint(2, 30) if chance.random() < 0.1 else 1
        if is_late := time.monotonic() > late_at and journal.has_come("joining"):
            count, late_at = _LATE_EVENTS, time.monotonic() + _LATE_SECONDS + _SECONDS_BETWEEN_LATE_COMMITS
        try:
            committed = place(count, is_late=is_late)
            if not journal.has_come("deploy"):
                journal.note_numbers("history", committed)
        except DatabaseFault:
            connection.close()
        time.sleep(count / settings.EVENTS_PER_SECOND)


if __name__ == "__main__":
    django.setup()
    main(int(sys.argv[1]), sys.argv[2])
