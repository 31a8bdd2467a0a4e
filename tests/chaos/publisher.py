"""Publishes until it is killed: singly and in groups, committing and rolling back at random."""

import itertools
import random
import sys
import time
from contextlib import suppress

import django
from django.db import Error as DatabaseFault
from django.db import connection, transaction

from django_domain_events import event_tenant, publish, publish_group

EVENTS_PER_SECOND = 50


class RollBack(Exception):
    pass


def main(number, seed):
    from tests.chaos import journal
    from tests.chaos.ledger.events import NUMBERS_PER_PUBLISHER, TENANTS, Placed
    from tests.chaos.ledger.models import Order

    chance, numbers = random.Random(f"{seed} {number}"), itertools.count(number * NUMBERS_PER_PUBLISHER)

    def place(count, *, savepoint=False):
        tenant = chance.choice(TENANTS)
        with suppress(RollBack), transaction.atomic(), event_tenant(tenant):
            events = [Placed(n=n) for n in itertools.islice(numbers, count)]
            Order.objects.bulk_create([Order(n=event.n, tenant=tenant) for event in events])
            publish(events[0]) if count == 1 else publish_group(events)
            journal.note_published([event.n for event in events])
            if not savepoint and chance.random() < 0.3:
                place(1, savepoint=True)
            time.sleep(chance.random() * 0.005)
            if chance.random() < (0.5 if savepoint else 0.15):
                raise RollBack

    while True:
        count = chance.randint(2, 30) if chance.random() < 0.1 else 1
        try:
            place(count)
        except DatabaseFault:
            connection.close()
        time.sleep(count / EVENTS_PER_SECOND)


if __name__ == "__main__":
    django.setup()
    main(int(sys.argv[1]), sys.argv[2])
