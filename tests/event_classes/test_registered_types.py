from dataclasses import make_dataclass
from decimal import Decimal

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from pydantic import BaseModel, ConfigDict

from django_domain_events import DomainEvent, InvalidEvent, publish, register_type, subscribe
from django_domain_events.declarations.registry import Registry, using_registry
from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.event_classes.helpers import delivered, refusal

pytestmark = pytest.mark.django_db


@pytest.fixture
def code():
    class Code:
        def __init__(self, text):
            self.text = text

        def __eq__(self, other):
            return self.text == other.text

        def __hash__(self):
            return hash(self.text)

    return Code


def holding(annotation, value):
    return make_dataclass("Holder", [("value", annotation)])(value)


def test_a_registered_type_serves_in_containers_unions_and_pydantic_models(code):
    register_type(code, encode=lambda value: value.text, decode=code)

    class Inner(BaseModel):
        model_config = ConfigDict(arbitrary_types_allowed=True)
        codes: list[code]

    sent = holding(dict[code, Inner | code], {code("a"): Inner(codes=[code("b")]), code("c"): code("d")})

    assert delivered(sent) == ({"value": {"a": {"codes": ["b"]}, "c": "d"}}, sent)


def test_a_key_is_the_encoded_form_and_data_by_name_may_hold_either_form(code):
    register_type(code, encode=lambda value: value.text, decode=code)

    class Used(DomainEvent, name="sample.used"):
        value: code

    seen = []
    subscribe(Used, name="newest", dedupe_by="value")(lambda event: seen.append(event.value.text))
    publish(Used(value=code("a")))
    publish("sample.used", {"value": code("a")})
    publish("sample.used", {"value": "b"})
    drain()

    assert seen == ["a", "b"]
    with pytest.raises(InvalidEvent, match="JSON cannot hold"):
        publish("sample.undeclared", {"value": code("a")})
    assert Event.objects.count() == 3


@pytest.mark.parametrize(
    ("encode", "decode", "message"),
    [
        (lambda value: value.text.lower(), None, "changed by the encode and decode functions of Code"),
        (lambda value: value, None, "JSON cannot hold"),
        (
            lambda value: int(value.text),
            None,
            "refused by the encode function of Code, which raised ValueError",
        ),
        (lambda value: value.text, int, "is not a valid Code: its decode function raised ValueError"),
        (lambda value: value.text, str, "is not a valid Code: its decode function returned str"),
    ],
)
def test_functions_that_lose_the_value_are_refused_without_quoting_it(code, encode, decode, message):
    register_type(code, encode=encode, decode=decode or code)

    said = refusal(holding(code, code("Hunter")))

    assert message in said
    assert "Hunter" not in said


def test_a_subclass_instance_is_refused(code):
    register_type(code, encode=lambda value: value.text, decode=code)

    assert "Sub, but would reach the handler as Code" in refusal(holding(code, type("Sub", (code,), {})("a")))


def test_a_type_needs_no_equality(code):
    del code.__eq__
    register_type(code, encode=lambda value: value.text, decode=code)

    assert delivered(holding(code, code("a")))[1].value.text == "a"


@pytest.mark.parametrize(
    ("cls", "encode", "message"),
    [
        (Decimal, str, "has a stored form already"),
        (User, str, "Declare its primary key"),
        ("Money", str, "must be a class"),
        (complex, lambda: 1, "encode must be a plain function of one value"),
    ],
)
def test_a_bad_registration_is_refused(cls, encode, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        register_type(cls, encode=encode, decode=str)


def test_outside_a_test_a_type_is_registered_with_one_pair_of_functions(code):
    with using_registry(Registry()):
        register_type(code, encode=str, decode=code)
        register_type(code, encode=str, decode=code)
        with pytest.raises(ImproperlyConfigured, match="registered already"):
            register_type(code, encode=repr, decode=code)
