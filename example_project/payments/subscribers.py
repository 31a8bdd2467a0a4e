from typing import Any

from django_domain_events import DeliveryContext, Discard, GiveUp, RetryPolicy, publish, subscribe
from example_project.orders.events import OrderStatusChanged, RefundDue
from example_project.orders.models import Order
from example_project.payments import stand_in as provider
from example_project.payments.events import PaymentFailed, PaymentReceived


# A declined card, or a third error in a row, becomes an event on which the saga cancels the order.
@subscribe(
    OrderStatusChanged,
    when=lambda event: event.status == "reserved",
    retry=RetryPolicy(max_attempts=3, give_up_on=(provider.CardDeclined,)),
    on_failure=lambda event, error: PaymentFailed(order_id=event.order_id),
)
def charge(event: OrderStatusChanged, context: DeliveryContext) -> None:
    provider.charge(Order.objects.get(pk=event.order_id), idempotency_key=str(context.delivery_key))


@subscribe("stripe.payment_intent.succeeded", atomic=True)
def record_payment(data: Any) -> None:
    payment = data["data"]["object"]
    order = Order.objects.filter(pk=payment["metadata"].get("order_id")).first()
    if order is None:
        raise Discard("The payment is for none of our orders.")
    if (payment["amount_received"], payment["currency"]) != (order.total * 100, "eur"):
        raise GiveUp(f"The payment is not the €{order.total} that {order} costs.")
    publish(PaymentReceived(order_id=order.pk, payment_id=payment["id"]))


# No on_failure here: a refund that cannot be made must wait for a person.
@subscribe(RefundDue)
def refund(event: RefundDue) -> None:
    provider.refund(event.payment_id, idempotency_key=f"refund-{event.payment_id}")
