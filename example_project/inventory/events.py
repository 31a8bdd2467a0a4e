from django_domain_events import DomainEvent


class StockRanLow(DomainEvent, name="inventory.stock_ran_low", subject="catalogue.product:{product_id}"):
    product_id: int
    name: str
    left: int


class StockReserved(DomainEvent, name="inventory.stock_reserved", subject="orders.order:{order_id}"):
    order_id: int
