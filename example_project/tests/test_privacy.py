from io import StringIO

import pytest
from django.core.management import call_command

from django_domain_events.testing import drain
from example_project.orders.models import Order
from example_project.orders.services import checkout
from example_project.shipping.stand_in import running_partner


@pytest.fixture(autouse=True)
def mailbox_and_partner(settings):
    backend = "example_project.notifications.mailbox.MailboxBackend"
    if hasattr(settings, "MAILERS"):
        settings.MAILERS = {"default": {"BACKEND": backend}}
    else:
        settings.EMAIL_BACKEND = backend
    with running_partner() as settings.PARTNER_URL:
        yield


def command(*arguments):
    output = StringIO()
    call_command(*arguments, stdout=output)
    return output.getvalue()


@pytest.mark.django_db(transaction=True)
def test_no_table_names_a_forgotten_customer_and_others_keep_their_orders(mug, order_mugs):
    order_mugs(quantity=50, gift_card="BIRTHDAY")
    order_mugs()
    checkout(email="grace@example.com", address="1 Navy Yard", quantities={mug: 1})
    drain(raise_errors=False)
    Order.objects.filter(email="ada@example.com").last().delete()

    assert command("forget_customer", "Ada@example.com") == (
        "Orders deleted: 1. Mails deleted: 5. Events erased: 4.\n"
    )

    drain(advance="2 days", raise_errors=False)
    everything = command("dumpdata")
    assert [text in everything for text in ("ada@", "Mill Lane", "grace@", "Navy")] == [
        False,
        False,
        True,
        True,
    ]
