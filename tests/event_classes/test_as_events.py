"""A declared class serves wherever a DomainEvent does."""

import json
import subprocess
import sys
from dataclasses import dataclass

import attrs
import msgspec
import pydantic
import pytest
from django.core.exceptions import ImproperlyConfigured
from pydantic import BaseModel

from django_domain_events import (
    DomainEvent,
    GiveUp,
    InvalidEvent,
    declare_event,
    operations,
    publish,
    publish_group,
    schedule,
    subscribe,
)
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.keys import take_key
from django_domain_events.models import Event
from django_domain_events.sources import publish_on_save
from django_domain_events.testing import (
    assert_not_published,
    assert_published,
    capture_events,
    consume_event,
    drain,
)
from tests.event_classes.helpers import declared
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db


class Model(BaseModel):
    order_id: int


@attrs.define(eq=False)
class Attrs:
    order_id: int


class Struct(msgspec.Struct):
    order_id: int


@dataclass
class Dataclass:
    order_id: int


each_kind = pytest.mark.parametrize("cls", [Model, Attrs, Struct, Dataclass])


@each_kind
def test_groups_keys_subjects_and_the_test_helpers_take_it(cls):
    declare_event("sample.placed", event_class=cls, subject="order:{order_id}")
    seen = []
    subscribe(cls, name="newest", dedupe_by="order_id")(lambda event: seen.append(event.order_id))

    with capture_events() as events, assert_published(cls(order_id=2)), assert_not_published(cls, order_id=3):
        publish_group([cls(order_id=1), cls(order_id=1), cls(order_id=2)])
    drain()
    consume_event("newest", cls(order_id=4))

    assert seen == [1, 2, 4]
    assert events == [cls(order_id=1), cls(order_id=1), cls(order_id=2)]
    assert events != [cls(order_id=1)] * 3
    assert [event.subject for event in events] == ["order:1", "order:1", "order:2"]


@each_kind
def test_an_older_version_is_upgraded(cls):
    received = declared(cls, version=2, upgrade=lambda data, version: {"order_id": data["id"]})
    publish(cls(order_id=0))
    Event.objects.update(version=1, data={"id": 7})

    drain()

    assert [(type(event), event.order_id) for event in received] == [(cls, 7)]


def test_a_static_method_upgrades_too():
    class Upgrading(Model):
        @staticmethod
        def upgrade(data, version):
            return {"order_id": version}

    received = declared(Upgrading, version=2)
    publish(Upgrading(order_id=0))
    Event.objects.update(version=1)
    drain()

    assert received == [Upgrading(order_id=1)]


def test_a_schedule_takes_an_instance():
    declare_event("sample.placed", event_class=Model)

    schedule("0 3 * * *", Model(order_id=1))

    assert get_registry().schedules[0].event_name == "sample.placed"


@each_kind
def test_a_source_an_on_failure_function_and_a_stored_schedule_take_it(cls):
    declare_event("sample.placed", event_class=cls)
    publish_on_save(Note)(lambda note: cls(order_id=1))

    @subscribe("sample.job", name="failing", on_failure=lambda event, error: cls(order_id=2))
    def failing(data):
        raise GiveUp("No.")

    with assert_published(cls, order_id=1), assert_published(cls, order_id=2):
        Note.objects.create()
        publish("sample.job")
        drain(raise_errors=False)
    assert operations.set_schedule("nightly", "0 3 * * *", cls(order_id=3)) == 1
    assert operations.set_schedule("nightly", "0 3 * * *", "sample.placed", {"order_id": 3}) == 0


def test_a_base_class_means_its_declared_subclasses_and_each_needs_a_declaration():
    class Base(BaseModel):
        pass

    class Placed(Base):
        pass

    class Rushed(Placed):
        pass

    seen = []
    with pytest.raises(ImproperlyConfigured, match=r"neither Base nor a subclass.*event_class=Base"):
        subscribe(Base, name="early")(seen.append)
    declare_event("sample.placed", event_class=Placed)
    subscribe(Base, name="all")(seen.append)

    with assert_published(Base):
        publish(Placed())
    drain()

    assert seen == [Placed()]
    with pytest.raises(InvalidEvent, match="Rushed is not declared as an event"):
        publish(Rushed())
    with pytest.raises(InvalidEvent, match="Placed is a class"):
        publish(Placed)
    with pytest.raises(ImproperlyConfigured, match=r"the class of 'sample\.placed' already"):
        declare_event("sample.other", event_class=Placed)


def test_a_key_is_a_field_by_class_and_a_stored_name_by_name():
    declare_event(
        "sample.placed", event_class=msgspec.defstruct("Placed", [("order_id", int)], rename="camel")
    )

    subscribe("sample.placed", name="right", ordered_by="orderId")(lambda data: None)
    with pytest.raises(ImproperlyConfigured, match="Did you mean 'orderId'"):
        subscribe("sample.placed", name="wrong", ordered_by="order_id")(lambda data: None)


@pytest.mark.faults
def test_a_project_imports_neither_pydantic_nor_the_extended_codec_unless_it_uses_them():
    # attrs cannot be checked so: jsonschema's own dependencies import it.
    script = """
import dataclasses, json, sys, django
django.setup()
from django_domain_events import DomainEvent, declare_event
from django_domain_events.contracts.class_schemas import class_schema
def loaded(): return [name for name in sys.modules if name == "pydantic" or name.endswith(".extended")]
class Plain(DomainEvent, name="plain"): number: int
Plain(number=1), class_schema(Plain)
before = loaded()
declare_event("other", event_class=dataclasses.make_dataclass("Other", [("number", int)]))
print(json.dumps([before, loaded()]))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout

    assert json.loads(output) == [[], ["django_domain_events.declarations.events.extended"]]


@pytest.mark.parametrize("field", ["account", "owner"])
def test_a_key_that_the_first_release_could_take_is_still_its_text(field):
    @pydantic.dataclasses.dataclass
    class Account:
        id: int

    class Charged(DomainEvent, name="sample.charged"):
        account: Account

        @property
        def owner(self):
            return pydantic.create_model("Owner", id=(int, ...))(id=self.account.id)

    event = Charged(account=Account(7))

    assert take_key(field, event, None, "any") == str(getattr(event, field))
