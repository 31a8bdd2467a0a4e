from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from django_domain_events import DomainEvent


@dataclass(frozen=True)
class Item:
    product_id: int
    quantity: int


class OrderPlaced(DomainEvent, name="orders.order_placed", subject="orders.order:{order_id}"):
    order_id: int
    email: str
    total: Decimal
    items: list[Item]
    placed_at: datetime


class OrderStatusChanged(DomainEvent, name="orders.status_changed", subject="orders.order:{order_id}"):
    order_id: int
    email: str
    status: str


class PaymentOverdue(DomainEvent, name="orders.payment_overdue", subject="orders.order:{order_id}"):
    order_id: int


class RefundDue(DomainEvent, name="orders.refund_due", subject="orders.order:{order_id}"):
    order_id: int
    email: str
    payment_id: str
