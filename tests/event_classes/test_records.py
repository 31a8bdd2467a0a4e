"""attrs classes, Structs and dataclasses, as events and as fields."""

from dataclasses import InitVar, dataclass, field, make_dataclass
from datetime import date
from typing import Annotated, Any, Generic, Literal, NamedTuple, NewType, NotRequired, TypedDict, TypeVar

import attrs
import msgspec
import pytest
from django.core.exceptions import ImproperlyConfigured
from pydantic import BaseModel

from django_domain_events import DomainEvent, InvalidEvent, declare_event, publish
from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.event_classes.helpers import declared, delivered, refusal

pytestmark = pytest.mark.django_db
T = TypeVar("T")


class Card(BaseModel):
    digits: str


@attrs.frozen(cache_hash=True)
class Voucher:
    code: str


@dataclass
class NamedVoucher:
    code: str
    owner: str = ""


@dataclass
class Gift:
    code: str


@dataclass
class Box(Generic[T]):
    content: T


class CardBox(Box[Card]):
    pass


@attrs.define
class Chain:
    link: "Chain | Card"


class Wallet(TypedDict):
    card: Card
    spare: NotRequired[Voucher]


class Pair(NamedTuple):
    card: Card
    day: date | None = None


class Left(msgspec.Struct, tag=True, rename="camel"):
    main_card: Card | msgspec.UnsetType = msgspec.UNSET


class Right(Left):
    pass


class Row(msgspec.Struct, array_like=True, tag="row"):
    voucher: Voucher


class Note(DomainEvent):
    card: Card


CARD = Card(digits="1")


def holder(annotation):
    return make_dataclass("Holder", [("value", annotation)])


@pytest.mark.parametrize(
    ("annotation", "value", "stored"),
    [
        (frozenset[Voucher], frozenset({Voucher("a")}), [{"code": "a"}]),
        (list[Card | Voucher | int | None], [Voucher("a"), 1, None], [{"code": "a"}, 1, None]),
        (Voucher | NamedVoucher, NamedVoucher("a"), {"code": "a", "owner": ""}),
        (NamedVoucher | Voucher, Voucher("a"), {"code": "a"}),
        (dict[int, tuple[Card, ...]], {1: (CARD,)}, {"1": [{"digits": "1"}]}),
        (Annotated[list[NewType("Own", Card)], msgspec.Meta(max_length=1)], [CARD], [{"digits": "1"}]),
        (Box[list[Voucher]], Box([Voucher("a")]), {"content": [{"code": "a"}]}),
        (CardBox, CardBox(CARD), {"content": {"digits": "1"}}),
        (Chain, Chain(Chain(CARD)), {"link": {"link": {"digits": "1"}}}),
        (Wallet, {"card": CARD}, {"card": {"digits": "1"}}),
        (Pair, Pair(CARD), [{"digits": "1"}, None]),
        (Left | Right, Right(CARD), {"type": "Right", "mainCard": {"digits": "1"}}),
        (Left, Left(), {"type": "Left"}),
        (Row, Row(Voucher("a")), ["row", {"code": "a"}]),
        (Note, Note(card=CARD), {"card": {"digits": "1"}}),
    ],
)
def test_the_classes_hold_each_other(annotation, value, stored):
    sent = holder(annotation)(value)

    assert delivered(sent) == ({"value": stored}, sent)


def test_a_domain_event_checks_such_a_field_when_it_is_made():
    class Paid(DomainEvent, name="sample.paid"):
        vouchers: list[Voucher]

    assert publish(Paid(vouchers=[Voucher("a")])).data == {"vouchers": [{"code": "a"}]}
    with pytest.raises(InvalidEvent, match=r"data\.vouchers\[1\]\.code does not fit.*Expected `str`"):
        Paid(vouchers=[Voucher("a"), Voucher(1)])
    with pytest.raises(InvalidEvent, match=r"data\.vouchers\[0\]\.cod is not a declared field"):
        publish("sample.paid", {"vouchers": [{"code": "a", "cod": "b"}]})


def test_attrs_private_names_converters_and_fields_outside_init_keep_their_values():
    @attrs.define
    class Charged:
        _cents: int = attrs.field(converter=lambda euros: euros * 100)
        label: str = attrs.field(alias="title")
        tries: int = attrs.field(init=False, default=0)

    sent = Charged(cents=2, title="a")
    sent.tries = 3

    assert delivered(sent) == ({"_cents": 200, "label": "a", "tries": 3}, sent)


def test_older_data_gets_the_defaults_that_attrs_would_give():
    @attrs.define
    class Charged:
        euros: int
        cents: int = attrs.Factory(lambda self: self.euros * 100, takes_self=True)
        tags: tuple[str, ...] = attrs.field(factory=list, converter=tuple)

    received = declared(Charged)
    publish(Charged(1))
    Event.objects.update(data={"euros": 2, "removed": 1})
    drain()

    assert received == [Charged(2)]


def test_an_attrs_validator_runs_and_its_message_does_not_quote_the_value():
    sent = attrs.make_class("Picked", {"pin": attrs.field(type=str, validator=attrs.validators.in_(["a"]))})(
        "a"
    )
    object.__setattr__(sent, "pin", "hunter2")

    message = refusal(sent)

    assert "data.pin is refused by its validator" in message
    assert "hunter2" not in message


def test_an_attrs_class_that_worked_inside_a_struct_is_stored_as_before():
    @attrs.define
    class Cached:
        number: int
        _memo: Any = attrs.field(default=None, eq=False)

    class Made(DomainEvent, name="sample.made"):
        outer: msgspec.defstruct("Outer", [("inner", Cached), ("n", int, 0)], omit_defaults=True)

    outer = Made.__annotations__["outer"](Cached(1))

    assert publish(Made(outer=outer)).data == {"outer": msgspec.to_builtins(outer)}


@dataclass(eq=False)
class NoEquality:
    value: Any


@dataclass
class Ignoring:
    value: Any = field(compare=False)


@dataclass
class Doubling:
    value: int

    def __post_init__(self):
        self.value *= 2


@dataclass
class Unset:
    value: int = field(init=False)


@dataclass(init=False)
class OwnInit:
    value: int

    def __init__(self, value):
        self.value, self.half = value, value / 2


def test_a_class_needs_no_equality():
    assert delivered(NoEquality([1]))[1].value == [1]


@pytest.mark.parametrize(
    ("sent", "message"),
    [
        (NoEquality((1,)), "data.value is of type tuple, but would reach the handler as list"),
        (Ignoring((1,)), "data.value is of type tuple, but would reach the handler as list"),
        (Doubling(1), "data.value would reach the handler with another value"),
        (Unset(), "data.value has no value"),
        (OwnInit(1), "data.half is not stored"),
        (holder(Box[Card])(CardBox(CARD)), "CardBox, but would reach the handler as Box"),
        (holder(Card | Voucher)(Gift("a")), "Gift, but would reach the handler as Voucher"),
    ],
)
def test_what_would_change_is_refused_before_any_sql(sent, message):
    assert message in refusal(sent)


def test_an_instance_that_contains_itself_is_refused():
    chain = Chain(CARD)
    chain.link = chain

    assert "or contains itself" in refusal(chain)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (holder(Voucher | Gift), "value may be Voucher or Gift, whose data looks the same"),
        (holder(InitVar[int]), "value is an InitVar"),
        (holder(Box[complex]), r"value\.content is typed as complex"),
        (Box[int], "is not a class. Declare a subclass"),
        (Note, "a DomainEvent declares itself"),
        (Wallet, "event_class must be a Pydantic model, an attrs class"),
        (CARD, "event_class must be"),
    ],
)
def test_a_class_that_cannot_work_is_refused_and_leaves_its_name_free(cls, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        declare_event("sample.made", event_class=cls)

    declare_event("sample.made")


def test_a_literal_field_tells_the_members_of_a_union_apart():
    first, second = (make_dataclass(kind, [("kind", Literal[kind], kind)]) for kind in ("First", "Second"))

    assert delivered(holder(first | second)(second()))[1].value == second()
