"""mypy reads the installed package, so this also fails if py.typed does not ship."""

import sys

import pytest

from tests.packaging.newcomer import run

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


def test_mypy_catches_wrong_fields_and_a_handler_for_another_class(from_wheel, tmp_path):
    (tmp_path / "sample.py").write_text(SOURCE)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", from_wheel.python]

    output = run(*mypy, "sample.py", cwd=tmp_path, fails=True)

    flagged = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    wrong = {number for number, line in enumerate(SOURCE.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, output
