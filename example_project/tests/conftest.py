from decimal import Decimal

import pytest

from django_domain_events.testing import drain
from example_project.catalogue.models import Product
from example_project.inventory.models import Stock
from example_project.orders.models import GiftCard
from example_project.orders.services import checkout


@pytest.fixture
def mug(db):
    product = Product.objects.create(sku="mug", name="Mug", price=Decimal("12.50"))
    Stock.objects.create(product=product, quantity=10)
    return product


@pytest.fixture
def order_mugs(mug):
    GiftCard.objects.create(code="BIRTHDAY", balance=1000)

    def order_mugs(quantity=1, email="ada@example.com", address="12 Mill Lane", gift_card=""):
        return checkout(email=email, address=address, quantities={mug: quantity}, gift_card=gift_card)

    return order_mugs


@pytest.fixture
def paid_order(order_mugs):
    """Take an order as far as "paid", and run no other subscriber."""

    def paid_order(**options):
        order = order_mugs(gift_card="BIRTHDAY", **options)
        drain(subscriber="inventory.reserve_stock")
        drain(subscriber="orders.advance_order")
        return order

    return paid_order
