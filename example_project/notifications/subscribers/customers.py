"""Mail is sent at least once: a worker killed just after sending sends again."""

from django.core.mail import send_mail

from django_domain_events import subscribe
from example_project.orders.events import OrderPlaced, OrderStatusChanged, RefundDue


@subscribe(OrderPlaced, timeout="30 seconds")
def send_confirmation(event: OrderPlaced) -> None:
    send_mail(f"Thank you for order {event.order_id}", f"Your total is €{event.total}.", None, [event.email])


# "Shipped" must not overtake "paid", even when the first mail needs a retry. Other orders do not wait.
@subscribe(OrderStatusChanged, ordered_by="order_id", timeout="30 seconds")
def send_status_update(event: OrderStatusChanged) -> None:
    send_mail(
        f"Order {event.order_id} is {event.status}", "Thank you for shopping with us.", None, [event.email]
    )


@subscribe(RefundDue, timeout="30 seconds")
def announce_refund(event: RefundDue) -> None:
    body = "The order was cancelled, or paid already."
    send_mail(f"We are refunding your payment for order {event.order_id}", body, None, [event.email])
