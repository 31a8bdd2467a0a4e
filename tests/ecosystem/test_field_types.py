"""The manual's registrations, with the real django-money and django-phonenumber-field."""

import pytest
from pydantic import BaseModel, ConfigDict

from django_domain_events import DomainEvent, declare_event, publish, register_type, subscribe
from django_domain_events.testing import drain, override_subscribers
from tests.test_docs import ROOT, python_blocks

pytestmark = [pytest.mark.ecosystem, pytest.mark.django_db]


def test_money_and_phone_numbers_reach_their_handlers():
    pytest.importorskip("djmoney")
    names = {"register_type": register_type}
    with override_subscribers():
        exec(
            next(
                code
                for code, is_fragment in python_blocks(ROOT / "docs/guides/event-classes.md")
                if is_fragment
            ),
            names,
        )
        money, phone_number = names["Money"], names["PhoneNumber"]

        class Charged(DomainEvent, name="shop.charged"):
            total: money
            phone: phone_number | None

        class Refunded(BaseModel):
            model_config = ConfigDict(arbitrary_types_allowed=True)
            parts: list[money]

        declare_event("shop.refunded", event_class=Refunded)
        received = []
        subscribe(Charged, Refunded, name="note")(received.append)
        sent = [
            Charged(total=money("19.90", "EUR"), phone=phone_number.from_string("+44 20 7946 0958 ext. 12")),
            Refunded(parts=[money("0.005", "USD"), money(100, "JPY")]),
        ]

        charged, _ = map(publish, sent)
        drain()

    assert charged.data["total"] == {"amount": "19.90", "currency": "EUR"}
    assert received == sent
    assert received[0].phone.extension == "12"
