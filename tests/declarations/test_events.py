import copy
import dataclasses
import enum
import math
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from django.utils.safestring import mark_safe
from django.utils.translation import gettext_lazy

from django_domain_events import DomainEvent, declare_event
from django_domain_events.declarations.validation import check_registry
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.publishing.prepare import prepare


class Cover(enum.Enum):
    HARD = "hard"
    SOFT = "soft"


@dataclass
class Book:
    title: str
    price: Decimal = Decimal(0)


class Thread(DomainEvent):
    """Refers to itself and to a class further down."""

    first: "Note"
    parent: "Thread | None" = None


@dataclass(eq=False)
class Note:
    text: str


def event_class(annotation, **keywords):
    namespace = {"__annotations__": {"value": annotation}}
    return type("Sample", (DomainEvent,), namespace, name="sample.made", **keywords)


def received(event):
    outgoing = prepare(event)
    return outgoing.event_type.decode(outgoing.data, outgoing.version)


def test_an_event_is_a_frozen_keyword_only_dataclass():
    sample = event_class(int)
    event = sample(value=1)
    assert event == sample(value=1) == copy.deepcopy(event)
    with pytest.raises(dataclasses.FrozenInstanceError):
        event.value = 2
    with pytest.raises(TypeError, match="positional"):
        sample(1)
    with pytest.raises(InvalidEvent):
        dataclasses.replace(event, value="2")


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (Decimal, Decimal("19.90")),
        (UUID, UUID(int=5)),
        (datetime, datetime(2027, 1, 2, 3, 4, 5, 6, UTC)),
        (datetime, datetime(2027, 1, 2, 3, 4)),
        (date, date(2027, 1, 2)),
        (time, time(3, 4)),
        (timedelta, timedelta(days=-1, microseconds=1)),
        (Cover, Cover.SOFT),
        (bytes, b"\x00\xff"),
        (list[Book], [Book("Emma", Decimal("1.10"))]),
        (dict[int, Cover], {3: Cover.HARD}),
        (tuple[int, str], (1, "a")),
        (frozenset[int], frozenset([10, 9])),
        (dict[str, Any], {"a": [1, None]}),
    ],
)
def test_a_value_reaches_the_handler_as_it_was(annotation, value):
    arrived = received(event_class(annotation)(value=value)).value
    assert (arrived, type(arrived)) == (value, type(value))


def test_a_time_in_the_repeated_hour_keeps_its_instant():
    moment = datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))
    assert received(event_class(datetime)(value=moment)).value == moment.astimezone(UTC)


def test_a_frozen_clocks_datetime_is_accepted():
    class FakeDatetime(datetime):
        pass

    moment = FakeDatetime(2027, 1, 2, tzinfo=UTC)
    assert received(event_class(datetime)(value=moment)).value == moment


@pytest.mark.parametrize("text", [gettext_lazy("Emma"), mark_safe("Emma")])
def test_djangos_strings_arrive_as_plain_text(text):
    arrived = received(event_class(str)(value=text)).value
    assert (arrived, type(arrived)) == ("Emma", str)


@pytest.mark.parametrize(
    ("annotation", "value", "message"),
    [
        (int, "7", "data.value does not fit its declaration: Expected `int`, got `str`"),
        (int, True, "data.value does not fit"),
        (str, None, "data.value does not fit"),
        (float | None, math.nan, "data.value must be a finite number"),
        (Decimal, Decimal("Infinity"), "data.value must be a finite number"),
        (Decimal, 19.9, "data.value is of type float, but would reach the handler as Decimal"),
        (str, UUID(int=1), "data.value is of type UUID, but would reach the handler as str"),
        (Cover, "hard", "data.value is of type str, but would reach the handler as Cover"),
        (list[Book], [Book("Emma"), Book(5)], "data.value[1].title does not fit"),
        (dict[str, Any], {"price": Decimal(1)}, "data.value.price is of type Decimal"),
        (dict, {1: "a"}, "data.value would reach the handler with other keys"),
        (Any, User(pk=1), "data.value must not be a model instance"),
    ],
)
def test_construction_refuses_a_value_and_names_its_field(annotation, value, message):
    with pytest.raises(InvalidEvent) as caught:
        event_class(annotation)(value=value)
    assert str(caught.value).startswith(f"sample.made: {message}")


def test_a_list_changed_after_construction_is_checked_again():
    event = event_class(list[int])(value=[1])
    event.value.append("2")
    with pytest.raises(InvalidEvent, match=r"value\[1\]"):
        prepare(event)


def test_fields_may_have_the_names_of_class_keywords():
    class Odd(DomainEvent, name="sample.odd", version=2, subject="odd:{id}"):
        name: str = "mine"
        id: int
        subject: str
        version: int
        schema: str
        upgrade: bool = True
        self: int = 0

    event = Odd(id=1, subject="s", version=9, schema="x", self=3)
    outgoing = prepare(event)
    assert (outgoing.name, outgoing.version, outgoing.subject) == ("sample.odd", 2, "odd:1")
    assert outgoing.event_type.decode(outgoing.data, 1) == event


def test_a_base_passes_on_fields_and_keywords_but_cannot_be_published():
    class LoanEvent(DomainEvent, subject="loan:{loan_id}", retention="2 days"):
        loan_id: int

    class Extended(LoanEvent, name="loan.extended"):
        days: int

    class Draft(Extended):
        pass

    outgoing = prepare(Extended(loan_id=4, days=7))
    assert (outgoing.data, outgoing.subject) == ({"loan_id": 4, "days": 7}, "loan:4")
    assert outgoing.event_type.retention == 172_800
    for nameless in (LoanEvent(loan_id=4), Draft(loan_id=4, days=7)):
        with pytest.raises(InvalidEvent, match="has no name"):
            prepare(nameless)
    with pytest.raises(InvalidEvent, match=r"LoanEvent: data\.loan_id"):
        LoanEvent(loan_id="4")


def test_forward_references_work():
    class Opened(Thread, name="thread.opened"):
        pass

    arrived = received(Opened(first=Note("b"), parent=Thread(first=Note("a"))))
    assert (arrived.first.text, arrived.parent.first.text) == ("b", "a")


def test_a_reference_that_never_resolves_is_reported_by_the_start_up_check(registry):
    event_class("Nowhere")
    with pytest.raises(ImproperlyConfigured, match=r"Nowhere.*TYPE_CHECKING"):
        check_registry(registry)


def test_post_init_can_add_rules():
    class Fined(DomainEvent, name="loan.fined"):
        amount: int

        def __post_init__(self):
            if self.amount <= 0:
                raise ValueError("amount must be positive")

    with pytest.raises(ValueError, match="positive"):
        Fined(amount=0)
    with pytest.raises(InvalidEvent, match="positive"):
        prepare("loan.fined", {"amount": 0})


def test_a_generated_default_is_stored_so_every_attempt_sees_the_same():
    class Stamped(DomainEvent, name="loan.stamped"):
        stamp: UUID = field(default_factory=uuid4)

    outgoing = prepare("loan.stamped")
    assert outgoing.data == {"stamp": str(outgoing.instance.stamp)}


@pytest.mark.parametrize(
    ("annotation", "keywords", "message"),
    [
        (User, {}, "value is typed as the model User"),
        (dict[str, list[User | None]], {}, "value is typed as the model User"),
        (Path, {}, "value is typed as Path"),
        (str | bytes, {}, "cannot be stored"),
        (int, {"subjcet": "x"}, "Did you mean 'subject'"),
        (int, {"subject": "x:{valeu}"}, "Did you mean 'value'"),
        (int, {"subject": "x:{}"}, "must name a field"),
        (int, {"subject": "x:{value"}, "not a format string"),
        (int, {"version": 0}, "version must be a whole number"),
        (int, {"aliases": ["a.*"]}, "an alias must be free of"),
        (int, {"aliases": ["sample.made"]}, "already used"),
        (int, {"retention": "long"}, "retention: 'long' is not a duration"),
    ],
)
def test_a_bad_declaration_is_refused_and_leaves_nothing(registry, annotation, keywords, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        event_class(annotation, **keywords)
    assert registry.event_type("sample.made") is None


@pytest.mark.parametrize("name", ["sample.made", "sample.built", "Sample.Made"])
def test_a_name_or_alias_is_declared_once(name):
    event_class(int, aliases="sample.built")
    with pytest.raises(ImproperlyConfigured, match=r"already used by .*Sample"):
        declare_event(name)


@pytest.mark.parametrize(
    ("keywords", "retention"), [({}, None), ({"retention": None}, math.inf), ({"retention": 0}, 0)]
)
def test_retention_tells_unset_from_for_ever(registry, keywords, retention):
    event_class(int, **keywords)
    declare_event("sample.plain", **keywords)
    assert registry.event_type("sample.made").retention == retention
    assert registry.event_type("sample.plain").retention == retention
