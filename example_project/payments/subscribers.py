from typing import Any

from django_domain_events import Discard, GiveUp, declare_event, subscribe
from example_project.orders.models import Order
from example_project.orders.services import mark_paid

# The view in urls.py publishes this. It has no class, since the provider may add fields at any time.
declare_event("stripe.payment_intent.succeeded")


# A second run is harmless, since mark_paid changes only an unpaid order.
@subscribe("stripe.payment_intent.succeeded")
def record_payment(data: Any) -> None:
    payment = data["data"]["object"]
    order = Order.objects.filter(pk=payment["metadata"].get("order_id")).first()
    if order is None:
        raise Discard("The payment is for none of our orders.")
    if (payment["amount_received"], payment["currency"]) != (order.total * 100, "eur"):
        raise GiveUp(f"The payment is not the €{order.total} that {order} costs.")
    mark_paid(order)
