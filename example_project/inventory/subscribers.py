from django.db.models import F

from django_domain_events import publish, subscribe
from example_project.inventory.events import StockRanLow, StockReserved
from example_project.inventory.models import Stock
from example_project.orders.events import OrderPlaced, OrderStatusChanged
from example_project.orders.models import OrderLine

LOW_STOCK = 3


# Subtracting twice would be wrong. With atomic=True the new quantities, the events published here
# and the delivery's acknowledgement commit together, so it happens exactly once.
@subscribe(OrderPlaced, atomic=True)
def reserve_stock(event: OrderPlaced) -> None:
    # One lock order, so that two orders cannot deadlock.
    for item in sorted(event.items, key=lambda item: item.product_id):
        stock, _ = Stock.objects.select_for_update().get_or_create(product_id=item.product_id)
        before = stock.quantity
        stock.quantity -= item.quantity
        stock.save()
        if stock.quantity <= LOW_STOCK < before:
            publish(StockRanLow(product_id=item.product_id, name=stock.product.name, left=stock.quantity))
    publish(StockReserved(order_id=event.order_id))


@subscribe(OrderStatusChanged, when=lambda event: event.status == "cancelled", atomic=True)
def release_stock(event: OrderStatusChanged) -> None:
    for line in OrderLine.objects.filter(order=event.order_id).order_by("product_id"):
        Stock.objects.filter(product=line.product_id).update(quantity=F("quantity") + line.quantity)
