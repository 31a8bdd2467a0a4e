"""mypy reads the installed package, so this also fails if py.typed does not ship."""

import sys

import pytest

from tests.packaging.newcomer import Environment, run

pytestmark = pytest.mark.packaging

SOURCE = """
from typing import Any
from django_domain_events import DeliveryContext, DomainEvent, Envelope, Partition
from django_domain_events import event_tenant, publish, subscribe

class Due(DomainEvent, name="loan.due"):
    loan_id: int
class Paid(DomainEvent, name="loan.paid"):
    name: str

@subscribe(Due, timeout="5s")
def remind(event: Due, context: DeliveryContext) -> int: return context.attempt
@subscribe(Due, Paid)
async def either(event: Due | Paid) -> None: ...
@subscribe(Due, batch=True)
def many(events: list[Due]) -> None: ...
@subscribe("loan.*", Due)
def audit(data: Any) -> None: ...
def is_mine(event: Due, envelope: Envelope) -> bool: return envelope.tenant == "acme"
def takes_a_context(event: Due, context: DeliveryContext) -> bool: return True
subscribe(Due, when=is_mine, ordered_by=lambda event, envelope: envelope.subject)
subscribe(Due, when=lambda event: event.loan_id, partition=Partition(by=is_mine))
@event_tenant(7)
async def as_seven(count: int) -> None: ...

subscribe(Due, when=takes_a_context)  # wrong
waiting = as_seven("1")  # wrong
@subscribe(Due)  # wrong
def other_class(event: Paid) -> None: ...
@subscribe(Due, Paid)  # wrong
def half(event: Due) -> None: ...
@subscribe(Due, batch=True)  # wrong
def single(event: Due) -> None: ...

context: DeliveryContext
number: int = remind(Due(loan_id=1), context)
publish(Due(loan_id=1), after="1 day")
audit(data=1)
remind(Paid(name="a"), context)  # wrong
publish(Due)  # wrong
Due(loan=1)  # wrong
Due(loan_id=1).name  # wrong
Due(loan_id="1")  # wrong
Due(1)  # wrong
Due(loan_id=1).loan_id = 2  # wrong
"""

OTHER_CLASSES = """
from dataclasses import dataclass
from fractions import Fraction
import attrs, msgspec, pydantic
from django_domain_events import declare_event, publish, publish_group, register_type, schedule, subscribe
from django_domain_events.contrib.webhooks import expose
from django_domain_events.testing import assert_published, consume_event

class Model(pydantic.BaseModel):
    id: int
@attrs.define
class Attrs:
    id: int
class Struct(msgspec.Struct):
    id: int
@dataclass
class Data:
    id: int

declare_event("model", event_class=Model)
declare_event("attrs", event_class=Attrs)
declare_event("struct", event_class=Struct)
declare_event("data", event_class=Data)
@subscribe(Model)
def one(event: Model) -> None: ...
@subscribe(Attrs, Struct)
def either(event: Attrs | Struct) -> None: ...
@subscribe(Data, batch=True)
def many(events: list[Data]) -> None: ...
publish(Model(id=1)), publish(Attrs(1)), publish(Struct(1)), publish_group([Data(1)])
schedule("0 0 * * *", Model(id=1))
assert_published(Model, id=1), assert_published(Attrs(1)), consume_event(one, Model(id=1))
expose(Model, payload=lambda event: event.id)
register_type(Fraction, encode=lambda value: [value.numerator], decode=lambda data: Fraction(data[0]))

@subscribe(Model)  # wrong
def other_class(event: Attrs) -> None: ...
@subscribe(Attrs, Struct)  # wrong
def half(event: Attrs) -> None: ...
publish(Model)  # wrong
publish(Attrs)  # wrong
publish({"id": 1})  # wrong
declare_event("fraction", event_class=Fraction)  # wrong
expose(Model, payload=lambda event: event.name)  # wrong
register_type(Fraction, encode=lambda value: value.text, decode=Fraction)  # wrong
"""


def test_mypy_catches_wrong_fields_and_a_handler_for_another_class(from_wheel, tmp_path):
    assert_mypy_flags_the_wrong_lines(SOURCE, from_wheel, tmp_path)


def test_mypy_knows_other_libraries_classes_as_events(wheel, tmp_path, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("with-libraries"))
    environment.install(wheel, "attrs", "pydantic")

    assert_mypy_flags_the_wrong_lines(OTHER_CLASSES, environment, tmp_path)


def assert_mypy_flags_the_wrong_lines(source, environment, folder):
    (folder / "sample.py").write_text(source)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", environment.python]

    output = run(*mypy, "sample.py", cwd=folder, fails=True)

    flagged = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    wrong = {number for number, line in enumerate(source.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, output
