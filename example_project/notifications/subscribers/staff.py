from django.conf import settings
from django.core.mail import send_mail

from django_domain_events import DeliveryContext, subscribe
from example_project.catalogue.events import PricesImported
from example_project.inventory.events import StockRanLow
from example_project.orders.events import OrderPlaced

LARGE_ORDER = 500


# `when` runs at publish, so a small order costs no delivery at all.
@subscribe(OrderPlaced, when=lambda event: event.total >= LARGE_ORDER)
def alert_large_order(event: OrderPlaced) -> None:
    body = f"{event.email} ordered for €{event.total}."
    send_mail(f"Large order {event.order_id}", body, None, [settings.STAFF_EMAIL])


@subscribe(StockRanLow)
def ask_to_restock(event: StockRanLow) -> None:
    send_mail(f"Restock: {event.name}", f"Stock is down to {event.left}.", None, [settings.STAFF_EMAIL])


@subscribe(PricesImported)
def report_import(event: PricesImported, context: DeliveryContext) -> None:
    body = f"Prices changed: {event.changed}. Failed deliveries: {context.group_counts['failed']}."
    send_mail("The price import is done", body, None, [settings.STAFF_EMAIL])
