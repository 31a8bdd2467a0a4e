"""Whole flows. `drain(advance=...)` moves the clock, so a deadline takes no time."""

from unittest import mock

import pytest

from django_domain_events import operations, publish
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain
from example_project.inventory.models import Stock
from example_project.orders.events import OrderStatusChanged, PaymentOverdue
from example_project.orders.subscribers import advance_order
from example_project.payments import stand_in as provider
from example_project.payments.events import PaymentReceived
from example_project.shipping import partner


@pytest.fixture(autouse=True)
def refund(monkeypatch):
    monkeypatch.setattr(partner, "book", mock.Mock(return_value="TRACK-1"))
    monkeypatch.setattr(provider, "refund", mock.Mock())
    return provider.refund


@pytest.fixture
def reserved(order_mugs):
    order = order_mugs(2)
    drain()
    assert state(order) == ("reserved", 8)
    return order


def state(order):
    order.refresh_from_db()
    return order.status, Stock.objects.get().quantity


def pay(order, payment_id="pi_1"):
    publish(PaymentReceived(order_id=order.pk, payment_id=payment_id))


def refunded(refund):
    return [call.args[0] for call in refund.call_args_list]


def test_a_paid_order_ships_and_its_deadline_is_cancelled(reserved):
    pay(reserved)
    drain()

    assert state(reserved) == ("shipped", 8)
    assert not Delivery.objects.filter(status="pending").exists()


def test_a_gift_card_skips_the_charge(order_mugs, events):
    order_mugs(gift_card="BIRTHDAY")
    drain()

    assert [event.status for event in events.of(OrderStatusChanged)] == ["paid", "shipped"]


def test_a_declined_card_cancels_the_order_and_releases_its_stock(order_mugs):
    order = order_mugs(2, email="declined@example.com")
    drain(raise_errors=False)

    assert state(order) == ("cancelled", 10)
    assert not Delivery.objects.exclude(status__in=["succeeded", "discarded"]).exists()


def test_the_deadline_cancels_an_unpaid_order(reserved):
    drain(advance="9 minutes", schedules=False)
    assert state(reserved) == ("reserved", 8)

    drain(advance="1 minute", schedules=False)
    assert state(reserved) == ("cancelled", 10)


def test_a_payment_just_after_the_deadline_is_refunded_once(reserved, refund, mailoutbox):
    publish(PaymentOverdue(order_id=reserved.pk))
    pay(reserved)
    pay(reserved)
    drain()

    assert (state(reserved), refunded(refund)) == (("cancelled", 10), ["pi_1"])
    assert sum("refunding" in mail.subject for mail in mailoutbox) == 1


def test_a_deadline_that_cannot_be_cancelled_in_time_changes_nothing(reserved, refund):
    pay(reserved)
    drain(subscriber=advance_order)
    publish(PaymentOverdue(order_id=reserved.pk))
    drain()

    assert (state(reserved), refunded(refund)) == (("shipped", 8), [])


def test_only_a_second_payment_is_refunded_and_not_a_repeat_of_the_first(reserved, refund):
    for payment_id in ["pi_1", "pi_1", "pi_2"]:
        pay(reserved, payment_id)
    drain()

    assert (state(reserved), refunded(refund)) == (("shipped", 8), ["pi_2"])


@pytest.mark.parametrize("wait", ["1 minute", "10 minutes"])
def test_the_saga_ignores_all_that_is_delivered_again(reserved, wait):
    drain(advance=wait, schedules=False)
    pay(reserved)
    drain()
    before = state(reserved), Event.objects.count()

    operations.replay(Event.objects.all(), advance_order, again=True)

    assert drain().total() >= 3
    assert (state(reserved), Event.objects.count()) == before
