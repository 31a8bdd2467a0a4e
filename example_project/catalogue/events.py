from decimal import Decimal

from django_domain_events import DomainEvent


class ProductChanged(DomainEvent):
    """It has no name, so it is a base: subscribing to it means both events below."""

    product_id: int


class ProductEdited(
    ProductChanged, name="catalogue.product_edited", subject="catalogue.product:{product_id}"
):
    pass


class PriceChanged(ProductChanged, name="catalogue.price_changed", subject="catalogue.product:{product_id}"):
    old_price: Decimal
    new_price: Decimal


class PricesImported(DomainEvent, name="catalogue.prices_imported"):
    changed: int
