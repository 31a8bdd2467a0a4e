from django_domain_events import DomainEvent


class ShipmentBooked(DomainEvent, name="shipping.shipment_booked", subject="orders.order:{order_id}"):
    order_id: int
