"""Subscribers are tested with an event made by hand, without running a publisher."""

from decimal import Decimal
from unittest import mock

import pytest
from django.utils import timezone

from django_domain_events import publish
from django_domain_events.testing import assert_ignores, consume_event, drain
from example_project.inventory.events import StockRanLow
from example_project.notifications.subscribers import customers
from example_project.notifications.subscribers.customers import send_confirmation, send_status_update
from example_project.notifications.subscribers.staff import alert_large_order, ask_to_restock
from example_project.orders.events import OrderPlaced, OrderStatusChanged

pytestmark = pytest.mark.django_db


def order_placed(total):
    return OrderPlaced(
        order_id=7, email="ada@example.com", total=Decimal(total), items=[], placed_at=timezone.now()
    )


def test_the_customer_gets_a_confirmation(mailoutbox):
    consume_event(send_confirmation, order_placed("19.90"))

    assert [(mail.to, mail.body) for mail in mailoutbox] == [(["ada@example.com"], "Your total is €19.90.")]


def test_staff_hear_only_of_large_orders(mailoutbox):
    assert_ignores(alert_large_order, order_placed("499.99"))
    consume_event(alert_large_order, order_placed("500.00"))

    assert [(mail.to, mail.subject) for mail in mailoutbox] == [(["staff@example.com"], "Large order 7")]


def test_staff_are_asked_to_restock(mailoutbox):
    consume_event(ask_to_restock, StockRanLow(product_id=1, name="Mug", left=2))

    assert [mail.subject for mail in mailoutbox] == ["Restock: Mug"]


def test_shipped_does_not_overtake_paid_when_a_mail_fails(paid_order, mailoutbox):
    order = paid_order()
    with mock.patch.object(customers, "send_mail", side_effect=ConnectionError):
        drain(subscriber=send_status_update, raise_errors=False)

    publish(OrderStatusChanged(order_id=order.pk, email=order.email, status="shipped"))
    drain(subscriber=send_status_update)
    assert mailoutbox == []

    drain(subscriber=send_status_update, advance="1 minute")
    assert [mail.subject for mail in mailoutbox] == [
        f"Order {order.pk} is paid",
        f"Order {order.pk} is shipped",
    ]
