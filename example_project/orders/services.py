"""The checkout. Nothing here knows of stock, mail, shipping or analytics."""

import uuid

from django.db import transaction
from django.db.models import F

from django_domain_events import publish
from example_project.orders.events import Item, OrderPlaced
from example_project.orders.models import GiftCard, Order


class PaymentDeclined(Exception):
    pass


@transaction.atomic
def checkout(*, email, address, quantities, gift_card="", token=None):
    """Place an order, and pay it if there is a gift card. `quantities` maps products to numbers.

    A second call with the same `token` returns the first call's order, and does nothing else.

    Raises PaymentDeclined. That rolls back the order and its event, so no subscriber hears of it.
    """
    total = sum(product.price * quantity for product, quantity in quantities.items())
    order, is_new = Order.objects.get_or_create(
        token=token or uuid.uuid4(), defaults={"email": email, "address": address, "total": total}
    )
    if not is_new:
        return order
    _place(order, quantities)
    if gift_card:
        _charge(gift_card, order)
    return order


def _place(order, quantities):
    items = []
    for product, quantity in quantities.items():
        order.lines.create(product=product, quantity=quantity, price=product.price)
        items.append(Item(product_id=product.pk, quantity=quantity))
    publish(
        OrderPlaced(
            order_id=order.pk, email=order.email, total=order.total, items=items, placed_at=order.placed_at
        )
    )


def _charge(code, order):
    cards = GiftCard.objects.filter(code=code, balance__gte=order.total)
    if not cards.update(balance=F("balance") - order.total):
        raise PaymentDeclined(f"This gift card is unknown, or does not cover €{order.total}.")
    order.paid_with = "gift card"
    order.save()
