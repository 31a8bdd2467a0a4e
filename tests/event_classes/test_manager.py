"""Another process, which has only the stored rows to go by."""

from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction

import attrs
import pytest
from pydantic import BaseModel, ConfigDict, Field, SecretStr

from django_domain_events import declare_event, publish, publish_group, register_type

pytestmark = pytest.mark.faults


@attrs.define
class Share:
    _part: Fraction


class Card(BaseModel):
    number: SecretStr


class Paid(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True, strict=True)
    order_id: int = Field(alias="orderId")
    at: datetime
    totals: dict[str, Decimal]
    payments: list[Card | Share]


def paid(order_id):
    return Paid(
        orderId=order_id,
        at=datetime(2030, 1, 1, tzinfo=UTC),
        totals={"longer": Decimal("1.10"), "a": Decimal("1E+20")},
        payments=[Card(number="4242 4242"), Share(Fraction(1, 3))],
    )


def compare(event):
    assert event == paid(event.order_id)


def test_a_manager_hands_over_what_was_published(project):
    project.declare(register_type, Fraction, encode=str, decode=Fraction)
    project.declare(declare_event, "sample.paid", event_class=Paid)
    project.subscribe("compare", Paid, handler=compare, ordered_by="order_id")
    publish(paid(1))
    publish_group([paid(2), paid(3)], then=paid(4), tenant="acme")

    project.manager()

    project.wait_for(succeeded=4)
