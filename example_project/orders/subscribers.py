"""The saga of an order: reserve, charge, ship. The order's row is its state.

    placed -> reserved -> paid -> shipped
                 '-> cancelled

The other apps do the work of each status, undo it for "cancelled", and report back with an event.
"""

from django.conf import settings

from django_domain_events import Discard, DomainEvent, operations, publish, subscribe
from django_domain_events.models import Event
from example_project.inventory.events import StockReserved
from example_project.orders.events import OrderStatusChanged, PaymentOverdue, RefundDue
from example_project.orders.models import Order
from example_project.payments.events import PaymentFailed, PaymentReceived
from example_project.shipping.events import ShipmentBooked

Status = Order.Status


# With atomic=True a new status commits together with its events. With ordered_by, a payment and its deadline
# never run at once: the one that comes second sees the status that the first has set.
@subscribe(
    StockReserved,
    PaymentReceived,
    PaymentFailed,
    PaymentOverdue,
    ShipmentBooked,
    atomic=True,
    ordered_by="order_id",
)
def advance_order(event: DomainEvent) -> None:
    order = Order.objects.filter(pk=event.order_id).first()
    if order is None:
        raise Discard("The order has been deleted.")

    match order.status, event:
        case Status.PLACED, StockReserved() if order.paid_with:
            change_status(order, Status.PAID)
        case Status.PLACED, StockReserved():
            change_status(order, Status.RESERVED)
            publish(PaymentOverdue(order_id=order.pk), after=settings.PAYMENT_DEADLINE)
        case Status.RESERVED, PaymentReceived():
            order.paid_with = event.payment_id
            change_status(order, Status.PAID)
            cancel_deadline(order)
        case Status.RESERVED, PaymentFailed():
            change_status(order, Status.CANCELLED)
            cancel_deadline(order)
        case Status.RESERVED, PaymentOverdue():
            change_status(order, Status.CANCELLED)
        case Status.PAID, ShipmentBooked():
            change_status(order, Status.SHIPPED)
        case _, PaymentReceived() if event.payment_id != order.paid_with:
            # The money came too late, or the customer has paid twice.
            refund = RefundDue(order_id=order.pk, email=order.email, payment_id=event.payment_id)
            publish(refund, idempotency_key=event.payment_id)
        case _:
            raise Discard(f"The order is {order.status} already.")


def change_status(order, status):
    order.status = status
    order.save(update_fields=["status", "paid_with"])
    publish(OrderStatusChanged(order_id=order.pk, email=order.email, status=status.value))


def cancel_deadline(order):
    operations.cancel(Event.objects.about(order).filter(name="orders.payment_overdue"))
