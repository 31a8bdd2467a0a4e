"""Places orders while a real manager delivers their events."""

import math
import random
import time
from contextlib import contextmanager

from django.core.management import call_command

from django_domain_events import event_metadata, operations
from example_project.catalogue.models import Product
from example_project.inventory.models import Stock
from example_project.launcher.manager_process import running_manager
from example_project.launcher.sample_data import load_sample_data
from example_project.orders.models import GiftCard
from example_project.orders.services import checkout


@contextmanager
def busy_shop(minutes):
    """Yields an order whose status mail is stuck, while the manager still runs."""
    call_command("migrate", verbosity=0)
    load_sample_data()
    Stock.objects.exclude(product__sku="espresso").update(quantity=50_000)
    GiftCard.objects.create(code="BUSY", balance=999_999)
    rng = random.Random(7)
    with running_manager():
        _take_orders(rng, minutes * 50, bad_mailboxes=0)
        order = _order_with_stuck_mail()
        operations.pause("search.reindex_product")
        _take_orders(rng, minutes * 10, bad_mailboxes=0.3)
        yield order


def _take_orders(rng, seconds, *, bad_mailboxes):
    products = list(Product.objects.exclude(sku="espresso"))
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        name = rng.choice(["grace", "linus", "edsger", "barbara", "alan", "radia"])
        host = "mail.example" if rng.random() < bad_mailboxes else "example.com"
        checkout(
            email=f"{name}{rng.randrange(1000)}@{host}",
            address="1 Coral Way, Atlantis" if rng.random() < 0.02 else "12 Canal Street, Leeds",
            quantities={rng.choice(products): rng.randint(1, 3)},
            # The other orders are never paid, so their deadlines cancel them.
            gift_card="BUSY" if rng.random() < 0.8 else "",
        )
        # Customers come in waves.
        time.sleep(rng.uniform(1, 2) * (1.5 + math.sin(time.monotonic() / 200)))


def _order_with_stuck_mail():
    quantities = {Product.objects.get(sku="espresso"): 1, Product.objects.exclude(sku="espresso")[0]: 2}
    with event_metadata(request_id="9f2c41d07be3", session_token="not-for-your-eyes"):
        return checkout(
            email="ada@example.com", address="3 Mill Lane, York", quantities=quantities, gift_card="BUSY"
        )
