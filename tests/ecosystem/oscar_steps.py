"""Runs in the process of an Oscar project whose app `store` is the manual's recipe."""

import os

from django.core.management import call_command
from django.db import connection
from oscar.apps.order.models import Order
from oscar.apps.order.signals import order_placed, order_status_changed
from oscar.test.factories import create_order


def order_and_die():
    call_command("migrate", run_syncdb=True, verbosity=0)
    had_transaction = []
    for signal in (order_placed, order_status_changed):
        signal.connect(lambda **_: had_transaction.append(connection.in_atomic_block), weak=False)

    order, stale = create_order(number="1"), Order.objects.get()
    order.set_status("Paid")
    stale.set_status("Paid")
    # The manual gives this as the reason to watch the save and not the signals.
    assert had_transaction == [False] * 3

    order_placed.connect(lambda **_: os.kill(os.getpid(), 9), weak=False)
    create_order(number="2")
