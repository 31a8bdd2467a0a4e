"""Random classes of every kind, nested in each other, with random values."""

import random
from dataclasses import make_dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import attrs
import jsonschema
import msgspec
import pytest
from pydantic import ConfigDict, SecretStr, create_model
from pydantic.alias_generators import to_camel

from django_domain_events import publish_group
from django_domain_events.contracts.class_schemas import class_schema
from django_domain_events.testing import drain
from tests.event_classes.helpers import declared

CONFIG = ConfigDict(arbitrary_types_allowed=True, alias_generator=to_camel, validate_by_name=True)
KINDS = [
    lambda fields: create_model("Model", __config__=CONFIG, **fields),
    lambda fields: attrs.make_class("Attrs", {name: attrs.field(type=one) for name, one in fields.items()}),
    lambda fields: msgspec.defstruct("Struct", list(fields.items()), rename="camel"),
    lambda fields: make_dataclass("Dataclass", fields.items()),
]
VALUES = {
    int: [0, -(2**63), 2**63 - 1],
    float: [0.1, 1e16, -2.0, 5e-324],
    str: ["", "7", 'ü😀"\\\n'],
    bool: [True, False],
    Decimal: [Decimal("1.10"), Decimal("1E+30")],
    UUID: [UUID(int=7)],
    date: [date.min, date(2030, 2, 28)],
    datetime: [datetime(2030, 1, 1, 0, 0, 0, 5, UTC), datetime(2030, 1, 1)],
    timedelta: [timedelta(days=-400, microseconds=1), timedelta()],
    SecretStr: [SecretStr(""), SecretStr("sesame")],
}


def random_class(chance, depth):
    """A class, and a function that makes a random instance of it."""
    fields = {f"field_{number}": random_type(chance, depth) for number in chance.sample(range(9999), 3)}
    cls = chance.choice(KINDS)({name: annotation for name, (annotation, _) in fields.items()})
    return cls, lambda: cls(**{name: make() for name, (_, make) in fields.items()})


def random_type(chance, depth):
    if depth == 0 or chance.random() < 0.3:
        plain = chance.choice(list(VALUES))
        return plain, lambda: chance.choice(VALUES[plain])
    cls, make = random_class(chance, depth - 1)
    shapes = [
        (cls, make),
        (list[cls], lambda: [make() for _ in range(chance.randrange(3))]),
        (dict[int, cls | None], lambda: {10: make(), 9: None}),
    ]
    if chance.random() < 0.25:
        other, make_other = random_class(chance, depth - 1)
        return cls | other, lambda: chance.choice([make, make_other])()
    return chance.choice(shapes)


@pytest.mark.parametrize("seed", range(10))
def test_the_handler_gets_what_was_published_and_the_data_fits_the_contract(db, seed):
    cls, make = random_class(random.Random(seed), depth=2)
    received, sent = declared(cls), [make() for _ in range(3)]

    events = publish_group(sent)
    drain()

    assert received == sent
    contract = jsonschema.Draft202012Validator(class_schema(cls))
    for event in events:
        contract.validate(event.data)
