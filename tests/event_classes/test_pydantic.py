import dataclasses
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from ipaddress import IPv4Address
from pathlib import PurePosixPath
from typing import Annotated, Any, Generic, Literal, TypeVar

import attrs
import pydantic
import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, RootModel, create_model
from pydantic.alias_generators import to_camel

from django_domain_events import DomainEvent, InvalidEvent, declare_event, publish, subscribe
from django_domain_events.models import Event
from django_domain_events.testing import assert_published, drain
from tests.event_classes.helpers import declared, delivered, refusal

pytestmark = pytest.mark.django_db
T = TypeVar("T")
ARBITRARY = ConfigDict(arbitrary_types_allowed=True)


def model(annotation, default=..., **config):
    return create_model("Sample", value=(annotation, default), __config__=ConfigDict(**config))


class Line(BaseModel):
    count: int = Field(gt=0)


class LongLine(Line):
    note: str = ""


class Page(BaseModel, Generic[T]):
    items: list[T]


class Tree(BaseModel):
    children: "list[Tree]" = []


@attrs.define
class Size:
    width: int


class Shelf(BaseModel):
    model_config = ARBITRARY
    size: Size
    above: "Shelf | None" = None


class Opaque:
    def __init__(self, text):
        self.text = text

    def __eq__(self, other):
        return self.text == other.text


Taught = Annotated[
    Opaque,
    pydantic.BeforeValidator(lambda value: Opaque(value) if isinstance(value, str) else value),
    pydantic.PlainSerializer(lambda value: value.text),
]


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (pydantic.HttpUrl, "https://example.com/a"),
        (tuple[IPv4Address, PurePosixPath, bytes], ("192.0.2.1", "a/b", b"text")),
        (pydantic.Json[list[int]], "[1]"),
        (pydantic.JsonValue, {"a": [1, None]}),
        (dict[int, set[date]], {1: {date(2030, 1, 1)}}),
        (Annotated[str, AfterValidator(str.lower)], "LOUD"),
        (Page[Line], Page(items=[Line(count=1)])),
        (Line | LongLine, LongLine(count=1, note="a")),
        (Tree, Tree(children=[Tree()])),
        (list[Shelf], [Shelf(size=Size(1), above=Shelf(size=Size(2)))]),
        (defaultdict[str, int], {"a": 1}),
        (Taught, "own serializer"),
    ],
)
def test_a_model_reaches_its_handler_equal(annotation, value):
    sent = model(annotation, **ARBITRARY)(value=value)

    assert delivered(sent)[1] == sent


@pytest.mark.parametrize("more", [{}, {"size": (Size, Size(1))}], ids=["alone", "with an attrs field"])
def test_a_strict_model_reads_its_own_json(more):
    config = ConfigDict(strict=True, **ARBITRARY)
    fields = {"at": (datetime, Field(strict=True)), "pair": (tuple[Decimal, int], ...), **more}
    sent = create_model("Strict", __config__=config, **fields)(
        at=datetime.now(UTC), pair=(Decimal("1.10"), 2)
    )

    assert delivered(sent)[1] == sent


def test_data_is_stored_by_field_name_and_may_be_published_by_alias():
    class Placed(BaseModel):
        model_config = ConfigDict(alias_generator=to_camel, serialize_by_alias=True, **ARBITRARY)
        order_id: int
        box_size: Size
        city: str = Field(validation_alias=pydantic.AliasPath("address", "city"), serialization_alias="town")

    sent = Placed(orderId=1, boxSize=Size(2), address={"city": "Oslo"})
    stored = {"order_id": 1, "box_size": {"width": 2}, "city": "Oslo"}

    assert delivered(sent) == (stored, sent)
    name = Event.objects.get().name
    assert publish(name, {"orderId": 1, "boxSize": {"width": 2}, "address": {"city": "Oslo"}}).data == stored
    with pytest.raises(
        InvalidEvent, match=r"data\.ordr_id is not a declared field\. Did you mean 'order_id'"
    ):
        publish(name, {**stored, "ordr_id": 1})


def test_an_alias_that_is_another_fields_name_swaps_nothing():
    sent = create_model("Swapped", a=(int, Field(alias="b")), b=(int, Field(alias="a")))(a=1, b=2)

    assert delivered(sent) == ({"a": 2, "b": 1}, sent)


def test_computed_cached_and_untouched_hidden_values_are_not_stored():
    class Priced(BaseModel):
        model_config = ConfigDict(extra="forbid")
        net: int
        draft: bool = Field(False, exclude=True)
        _seen: int = 0

        @pydantic.computed_field
        @cached_property
        def gross(self) -> int:
            return self.net * 2

    sent = Priced(net=2)
    assert sent.gross == 4
    data, received = delivered(sent)
    assert (data, received.gross) == ({"net": 2}, 4)

    with pytest.raises(InvalidEvent, match=r"data\.draft is not stored"):
        publish(Priced(net=2, draft=True))
    sent._seen = 1
    with pytest.raises(InvalidEvent, match=r"data\._seen is not stored"):
        publish(sent)


def test_extra_fields_are_stored_if_json_keeps_them():
    sent = model(int, extra="allow")(value=1, colour="red")
    declared(type(sent))

    with assert_published(sent), assert_published(type(sent), colour="red"):
        publish(sent)
    with pytest.raises(InvalidEvent, match=r"data\.day is of type date, but would reach the handler as str"):
        publish(type(sent)(value=1, day=date.today()))


def test_a_model_that_says_to_ignore_extra_fields_takes_another_systems_data():
    declare_event("sample.received", event_class=model(int, extra="ignore"))

    assert publish("sample.received", {"value": 1, "more": 2}).data == {"value": 1}


def changed(instance, value):
    instance.value = value
    return instance


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model(Annotated[int, AfterValidator(lambda n: n + 1)])(value=1), "Validators run again"),
        (lambda: model(Annotated[float, pydantic.PlainSerializer(round)])(value=1.5), "with another value"),
        (
            lambda: model(Annotated[list, pydantic.BeforeValidator(str.split)])(value="a b"),
            "raised TypeError",
        ),
        (lambda: model(Line)(value=LongLine(count=1)), "LongLine, but would reach the handler as Line"),
        (lambda: model(Any)(value=Line(count=1)), "Line, but would reach the handler as dict"),
        (lambda: model(Any)(value=User()), "refused by Pydantic's serializer"),
        (lambda: model(int).model_construct(value="7"), "of type str, but would reach the handler as int"),
        (lambda: model(int).model_construct(), "data.value is required"),
        (lambda: changed(model(list[Line])(value=[]), [{"count": 0}]), "data.value[0].count does not fit"),
        (lambda: model(float)(value="nan"), "data.value must be a finite number"),
        (lambda: model(bytes)(value=b"\xff"), "refused by Pydantic's serializer"),
        (lambda: model(str)(value="\x00"), "must not contain a NUL"),
    ],
)
def test_what_would_change_is_refused_before_any_sql(make, message):
    assert message in refusal(make())


def test_a_model_that_is_huge_as_json_is_refused_before_pydantic_expands_it(settings):
    settings.DOMAIN_EVENTS = {"MAX_EVENT_BYTES": 5000}

    assert "MAX_EVENT_BYTES" in refusal(model(Any)(value=[[[[0] * 1000] * 1000] * 1000]))


def test_a_model_with_aliases_and_its_own_init_must_take_field_names():
    class Own(BaseModel):
        order_id: int = Field(alias="orderId")

        def __init__(self, **data):
            super().__init__(**data)

    class Mended(Own):
        model_config = ConfigDict(populate_by_name=True)

    with pytest.raises(ImproperlyConfigured, match="needs validate_by_name=True"):
        declare_event("sample.made", event_class=Own)
    assert delivered(Mended(orderId=1))[1] == Mended(orderId=1)


def test_bytes_in_data_are_refused_since_pydantic_would_read_them_otherwise():
    declare_event("sample.signed", event_class=model(bytes))

    with pytest.raises(InvalidEvent, match=r"data\.value must not be bytes"):
        publish("sample.signed", {"value": b"abc"})


def test_a_root_model_is_stored_as_its_root_for_subscribers_by_name_too():
    by_name = []
    subscribe("sample.*", name="by_name")(by_name.append)
    sent = RootModel[list[Line]]([Line(count=1)])

    assert delivered(sent) == ([{"count": 1}], sent)
    assert by_name == [[{"count": 1}]]


def test_a_pydantic_dataclass_is_validated_as_an_event():
    @pydantic.dataclasses.dataclass
    class Linked:
        url: pydantic.HttpUrl
        hits: int = Field(0, ge=0)

    sent = Linked("https://example.com/")
    assert delivered(sent) == ({"url": "https://example.com/", "hits": 0}, sent)
    sent.hits = -1
    with pytest.raises(InvalidEvent, match=r"data\.hits does not fit"):
        publish(sent)


def test_a_pydantic_dataclass_that_worked_as_a_plain_field_still_does():
    @pydantic.dataclasses.dataclass
    class Counted:
        count: Annotated[int, AfterValidator(lambda count: count + 1)]
        blob: bytes

    class Made(DomainEvent, name="sample.made"):
        counted: Counted

    assert publish(Made(counted=Counted(1, b"\xff"))).data == {"counted": {"count": 2, "blob": "/w=="}}


def test_a_forward_reference_is_resolved_at_first_use(monkeypatch):
    class Early(BaseModel):
        later: "Later"  # noqa: F821

    received = declared(Early)
    with pytest.raises(ImproperlyConfigured, match=r"Early: a field's type cannot be found.*Later"):
        publish(Early.model_construct())

    monkeypatch.setitem(globals(), "Later", Line)
    publish(Early(later=Line(count=1)))
    drain()
    assert received == [Early(later=Line(count=1))]


@dataclasses.dataclass
class Holder:
    thing: Opaque


@pytest.mark.parametrize(
    ("annotation", "default", "message"),
    [
        (Opaque, ..., r"value is typed as Opaque.*register_type\(Opaque"),
        (list[model(Holder, **ARBITRARY)], ..., r"value\.value\.thing is typed as Opaque"),
        (User | None, None, "value is typed as the model User"),
        (OrderedDict[str, int], ..., "value is typed as OrderedDict"),
        (Callable[[], int], ..., "value is typed as Callable"),
        (int, Field(exclude=True), r"needs Sample\.value, which Pydantic leaves out"),
        (BaseModel, ..., "BaseModel"),
    ],
)
def test_a_field_that_cannot_work_is_refused_at_declaration(annotation, default, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        declare_event("sample.made", event_class=model(annotation, default, **ARBITRARY))


@pytest.mark.filterwarnings("ignore:Core Pydantic V1")
def test_a_model_of_pydantic_1_is_refused_with_the_fix():
    from pydantic import v1

    class Old(v1.BaseModel):
        kind: Literal["old"]

    with pytest.raises(ImproperlyConfigured, match="Use Pydantic 2"):
        declare_event("sample.made", event_class=Old)
    with pytest.raises(ImproperlyConfigured, match=r"old is typed as Old.*Use Pydantic 2"):
        declare_event("sample.made", event_class=dataclasses.make_dataclass("Made", [("old", Old)]))
