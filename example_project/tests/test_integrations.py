"""`drain()` sends real requests, so the only endpoint is a server that the test has started."""

import json

from django_domain_events.testing import drain
from example_project.integrations.stand_in import running_accountant
from example_project.orders.services import mark_paid


def test_an_endpoint_hears_of_an_order_but_not_of_its_customer(order_mugs):
    with running_accountant() as received:
        order = order_mugs()
        mark_paid(order)
        drain(subscriber="webhooks.send")

    assert {body["type"]: body["data"] for body in map(json.loads, received)} == {
        "order.placed": {"order": order.pk, "total": "12.50"},
        "order.status_changed": {"order": order.pk, "status": "paid"},
    }
