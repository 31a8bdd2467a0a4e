from decimal import Decimal
from unittest import mock

import pytest
from django.core.management import CommandError, call_command

from django_domain_events import GiveUp
from django_domain_events.models import Delivery
from django_domain_events.testing import assert_not_published, assert_published, drain
from example_project.catalogue.events import PriceChanged
from example_project.search.models import SearchEntry
from example_project.search.subscribers import reindex_product


@pytest.fixture
def import_prices(tmp_path):
    def import_prices(text):
        path = tmp_path / "prices.csv"
        path.write_bytes(text.encode())
        call_command("import_prices", path)

    return import_prices


def test_a_new_price_reaches_the_search_page(client, mug, import_prices):
    with assert_published(PriceChanged, old_price=Decimal("12.50"), new_price=Decimal("9.90")):
        import_prices("\ufeffSKU,Price\r\nmug, 9.90\r\n\r\n")

    drain(advance="2 seconds")

    assert "€9.90" in client.get("/search/?q=MUG").text


def test_staff_hear_of_an_import_once_search_has_the_new_prices(mug, import_prices, mailoutbox):
    import_prices("sku,price\nmug,9.90\n")
    drain()
    assert mailoutbox == []

    drain(advance="2 seconds")
    assert [mail.body for mail in mailoutbox] == ["Prices changed: 1. Failed deliveries: 0."]


def test_a_failed_delivery_does_not_hold_back_that_mail(mug, import_prices, mailoutbox):
    import_prices("sku,price\nmug,9.90\n")
    with mock.patch.object(SearchEntry, "save", side_effect=GiveUp("The index is full.")):
        drain(advance="2 seconds", raise_errors=False)

    assert [mail.body for mail in mailoutbox] == ["Prices changed: 1. Failed deliveries: 1."]


def test_an_unchanged_price_is_no_event(mug, import_prices):
    with assert_not_published(PriceChanged):
        import_prices("sku,price\nmug,12.5\n")


@pytest.mark.parametrize("row", ["teapot,5", "mug,free", "mug,-1", "mug,NaN", "mug,9,90", "mug"])
def test_one_bad_row_changes_nothing(mug, import_prices, row):
    with assert_not_published(PriceChanged), pytest.raises(CommandError, match="Row 3"):
        import_prices(f"sku,price\nmug,9.90\n{row}\n")

    mug.refresh_from_db()
    assert mug.price == Decimal("12.50")


def test_quick_edits_are_indexed_once(admin_client, mug):
    for name in ["Cup", "Beaker", "Tankard"]:
        admin_client.post(
            f"/admin/catalogue/product/{mug.pk}/change/", {"sku": "mug", "name": name, "price": 5}
        )

    drain(subscriber=reindex_product, advance="2 seconds")

    statuses = Delivery.objects.filter(subscriber="search.reindex_product").values_list("status", flat=True)
    assert sorted(statuses) == ["discarded", "discarded", "succeeded"]
    assert "Tankard" in admin_client.get("/search/?q=mug").text
