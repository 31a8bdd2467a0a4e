import csv

from django.core.exceptions import ValidationError
from django.core.management import BaseCommand, CommandError
from django.db import transaction

from django_domain_events import publish_group
from example_project.catalogue.events import PriceChanged, PricesImported
from example_project.catalogue.models import Product


class Command(BaseCommand):
    help = "Set prices from a CSV file with the columns sku and price. One bad row changes nothing."

    def add_arguments(self, parser):
        parser.add_argument("path", help="for example example_project/catalogue/sale_prices.csv")

    @transaction.atomic
    def handle(self, path, **options):
        products = Product.objects.select_for_update().in_bulk(field_name="sku")
        changed, events = [], []
        for sku, price in read_prices(path, known_skus=products).items():
            product = products[sku]
            if price != product.price:
                events.append(PriceChanged(product_id=product.pk, old_price=product.price, new_price=price))
                product.price = price
                changed.append(product)

        Product.objects.bulk_update(changed, ["price"], batch_size=500)
        # A few statements for the whole file, and paced, so that a big import floods no subscriber.
        # PricesImported follows when every subscriber is done with every price, or has failed for good.
        publish_group(events, then=PricesImported(changed=len(events)), despite_failures=True)
        self.stdout.write(f"Prices changed: {len(events)}")


def read_prices(path, known_skus):
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = [[cell.strip() for cell in row] for row in csv.reader(file)]
    except (OSError, UnicodeError, csv.Error) as error:
        raise CommandError(f"Cannot read {path} as UTF-8 CSV: {error}") from error
    if not rows or [cell.lower() for cell in rows[0]] != ["sku", "price"]:
        raise CommandError("The first row must be: sku,price")

    prices = {}
    for number, row in enumerate(rows[1:], start=2):
        if not any(row):
            continue
        if len(row) != 2 or row[0] not in known_skus:
            raise CommandError(f"Row {number}: expected a known SKU and a price, found {','.join(row)!r}.")
        try:
            prices[row[0]] = Product._meta.get_field("price").clean(row[1], None)
        except ValidationError as error:
            raise CommandError(f"Row {number}: {' '.join(error.messages)}") from error
    return prices
