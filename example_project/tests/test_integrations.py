"""`drain()` sends real requests, so the only endpoint is a server that the test has started."""

import json

from django_domain_events.testing import drain
from example_project.integrations.stand_in import running_accountant


def test_an_endpoint_hears_of_an_order_but_not_of_its_customer(paid_order):
    with running_accountant() as received:
        order = paid_order()
        drain(subscriber="webhooks.send")

    assert {body["type"]: body["data"] for body in map(json.loads, received)} == {
        "order.placed": {"order": order.pk, "total": "12.50"},
        "order.status_changed": {"order": order.pk, "status": "paid"},
    }
