from django_domain_events import DomainEvent, declare_event

# The view in urls.py publishes this. It has no class, since the provider may add fields at any time.
declare_event("stripe.payment_intent.succeeded")


class PaymentReceived(DomainEvent, name="payments.payment_received", subject="orders.order:{order_id}"):
    order_id: int
    payment_id: str


class PaymentFailed(DomainEvent, name="payments.payment_failed", subject="orders.order:{order_id}"):
    order_id: int
