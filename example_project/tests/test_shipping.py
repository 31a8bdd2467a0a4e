import pytest

from django_domain_events import operations
from django_domain_events.models import Delivery
from django_domain_events.testing import drain
from example_project.shipping.models import Shipment
from example_project.shipping.partner import AddressRefused, PartnerUnavailable
from example_project.shipping.stand_in import outage, running_partner
from example_project.shipping.subscribers import book_shipment


@pytest.fixture(autouse=True)
def partner(settings):
    with running_partner() as settings.PARTNER_URL:
        yield
    outage.clear()


def test_a_failed_call_is_retried(paid_order):
    order = paid_order()
    with pytest.raises(PartnerUnavailable):
        drain(subscriber=book_shipment)

    drain(subscriber=book_shipment, advance="1 minute")

    assert Shipment.objects.get().order == order


def test_an_outage_opens_the_breaker_and_the_orders_wait(paid_order):
    outage.set()
    for _ in range(5):
        paid_order()
    assert drain(subscriber=book_shipment, raise_errors=False) == {"retrying": 3}

    outage.clear()
    drain(subscriber=book_shipment, advance="1 minute", raise_errors=False)

    assert Shipment.objects.count() == 5


def test_a_refused_address_waits_for_a_person(paid_order):
    order = paid_order(address="1 Coral Way, Atlantis")
    with pytest.raises(AddressRefused):
        drain(subscriber=book_shipment)

    order.address = "1 Harbour Road"
    order.save()
    assert operations.retry(Delivery.objects.filter(status="failed")) == 1
    drain(subscriber=book_shipment, advance="1 minute", raise_errors=False)

    assert Shipment.objects.get().order == order
