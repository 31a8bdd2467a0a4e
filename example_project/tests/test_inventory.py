from django.utils import timezone

from django_domain_events.testing import assert_not_published, assert_published, assert_subscribes, drain
from example_project.inventory.events import StockRanLow
from example_project.inventory.models import Stock
from example_project.inventory.subscribers import reserve_stock
from example_project.orders.events import Item, OrderPlaced


def test_an_order_reduces_stock_exactly_once(mug):
    items = [Item(product_id=mug.pk, quantity=2)]
    event = OrderPlaced(
        order_id=1, email="a@example.com", total=mug.price * 2, items=items, placed_at=timezone.now()
    )

    assert_subscribes(reserve_stock, event)

    assert Stock.objects.get().quantity == 8


def test_low_stock_is_announced_by_the_order_that_crosses_the_line(order_mugs):
    with assert_not_published(StockRanLow):
        order_mugs(6)
        drain(subscriber=reserve_stock)

    with assert_published(StockRanLow, name="Mug", left=3):
        order_mugs(1)
        drain(subscriber=reserve_stock)

    with assert_not_published(StockRanLow):
        order_mugs(1)
        drain(subscriber=reserve_stock)
