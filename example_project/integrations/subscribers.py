from django_domain_events.contrib.webhooks import expose
from example_project.orders.events import OrderPlaced, OrderStatusChanged

# Each payload names its fields. So the customer's email stays here, and so does a field that is added later.
expose(
    OrderPlaced, name="order.placed", payload=lambda event: {"order": event.order_id, "total": event.total}
)
expose(
    OrderStatusChanged,
    name="order.status_changed",
    payload=lambda event: {"order": event.order_id, "status": event.status},
)
