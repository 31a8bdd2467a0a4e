from django_domain_events import CircuitBreaker, DeliveryContext, RetryPolicy, publish, subscribe
from example_project.orders.events import OrderStatusChanged
from example_project.orders.models import Order
from example_project.shipping import partner
from example_project.shipping.events import ShipmentBooked
from example_project.shipping.models import Shipment


# The partner allows five calls a second, however many managers we run. A failed call is retried with
# backoff. When three orders fail in a row the partner is down, so the others wait while one is tried now and
# then. A refused address fails at once, and waits for someone to correct it and retry.
@subscribe(
    OrderStatusChanged,
    when=lambda event: event.status == "paid",
    rate="5/second",
    breaker=CircuitBreaker(failures=3, cooldown="2 seconds", max_cooldown="1 minute"),
    retry=RetryPolicy(initial_delay="2 seconds", give_up_on=(partner.AddressRefused,)),
)
def book_shipment(event: OrderStatusChanged, context: DeliveryContext) -> None:
    order = Order.objects.get(pk=event.order_id)
    tracking_number = partner.book(order.address, idempotency_key=str(context.delivery_key))
    Shipment.objects.update_or_create(order=order, defaults={"tracking_number": tracking_number})
    publish(ShipmentBooked(order_id=order.pk))
