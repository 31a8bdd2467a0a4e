"""Which tenant a publish gets."""

import asyncio
from enum import Enum
from uuid import UUID

import pytest
from asgiref.sync import async_to_sync
from django.core.exceptions import ImproperlyConfigured
from django.db import models
from django.utils.functional import SimpleLazyObject
from django.utils.safestring import mark_safe
from django.utils.translation import gettext_lazy

from django_domain_events import (
    InvalidEvent,
    apublish,
    apublish_group,
    event_metadata,
    event_tenant,
    publish,
    publish_group,
    schedule,
    subscribe,
    suppress_events,
)
from django_domain_events.models import Event
from django_domain_events.signals import event_published
from django_domain_events.testing import drain
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db

BAD_TENANTS = {
    "must not be empty. Use None": "",
    "at most 255 characters long, and has 256": "a" * 256,
    "at most 255 characters long": 10**5000,
    "not bool": False,
    "not float": 1.0,
    "not bytes": b"acme",
    "NUL": "ac\0me",
    "lone surrogate": "ac\ud800me",
    "unsaved testapp.Note": Note(),
    "lazy string": gettext_lazy("acme"),
}


def stored_tenants(**filters):
    return list(Event.objects.filter(**filters).order_by("id").values_list("tenant", flat=True))


def test_a_tenant_is_stored_as_text():
    texts = [
        ("acme", "acme"),
        (" <Acme> 'é' 🐙 ", " <Acme> 'é' 🐙 "),
        ("🐙" * 255, "🐙" * 255),
        (mark_safe("acme"), "acme"),
        (0, "0"),
        (UUID(int=7), "00000000-0000-0000-0000-000000000007"),
        (Note(pk=7), "7"),
        (models.IntegerChoices("Plan", "FREE").FREE, "1"),
        (Enum("Region", {"EUROPE": "eu"}).EUROPE, "eu"),
        (SimpleLazyObject(lambda: Note(pk=8)), "8"),
        (SimpleLazyObject(lambda: "acme"), "acme"),
        (SimpleLazyObject(lambda: None), None),
    ]

    returned = [publish("job", tenant=given).tenant for given, _ in texts]

    assert returned == stored_tenants() == [text for _, text in texts]
    assert {type(text) for text in returned} == {str, type(None)}


@pytest.mark.parametrize("message", BAD_TENANTS)
def test_a_bad_tenant_is_refused_everywhere_before_any_sql(message, activate, django_assert_num_queries):
    bad = BAD_TENANTS[message]
    with django_assert_num_queries(0):
        for use in (
            lambda: publish("job", tenant=bad),
            lambda: publish_group("job", [], tenant=bad),
            lambda: event_tenant(bad),
            lambda: Event.objects.about("order:1", tenant=bad),
        ):
            with pytest.raises(InvalidEvent, match=f"^tenant .*{message}"):
                use()
        with pytest.raises(ImproperlyConfigured, match=f"^schedule.*tenant .*{message}"):
            schedule("@daily", "job", tenant=bad)
        with activate(bad), pytest.raises(InvalidEvent, match=rf"TENANCY's current\(\) .*{message}"):
            publish("job")


@pytest.mark.parametrize(
    "send",
    [
        lambda **options: [publish("job", **options)],
        lambda **options: publish_group("job", [1, 2], **options),
        lambda **options: [async_to_sync(apublish)("job", **options)],
        lambda **options: async_to_sync(apublish_group)("job", [1, 2], **options),
    ],
    ids=["publish", "publish_group", "apublish", "apublish_group"],
)
def test_the_argument_wins_over_the_innermost_block_and_that_over_tenancy(send, activate):
    def tenant(**options):
        [stored] = set(stored_tenants(pk__in=[event.pk for event in send(**options)]))
        return stored

    assert tenant() is None
    with activate("active"):
        assert (tenant(), tenant(tenant="given"), tenant(tenant=None)) == ("active", "given", None)
        with event_tenant("outer"):
            with event_tenant("inner"), activate("activated later"):
                assert (tenant(), tenant(tenant="given"), tenant(tenant=None)) == ("inner", "given", None)
            with event_tenant(None):
                assert tenant() is None
            assert tenant() == "outer"
        assert tenant() == "active"


def test_a_handler_publishes_for_its_events_tenant_unless_it_names_another(activate):
    @subscribe("job")
    def follow_up(data):
        publish("effect")
        with activate(None):
            publish("effect")
        with activate("active"):
            publish("effect")
        with event_tenant(None):
            publish("effect")

    publish("job", tenant="acme")
    drain()

    assert stored_tenants(name="effect") == ["acme", "acme", "active", None]


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("eager", [False, True])
def test_a_handler_never_sees_its_callers_block(
    settings, eager, is_async, django_capture_on_commit_callbacks
):
    async def follow_up_later(data):
        await apublish("effect", data)

    settings.DOMAIN_EVENTS = {"EAGER": eager}
    subscribe("job", name="follow_up")(follow_up_later if is_async else lambda data: publish("effect", data))

    with event_tenant("caller"):
        with django_capture_on_commit_callbacks(execute=True):
            publish("job", "own", tenant="acme")
            publish("job", "none", tenant=None)
        if not eager:
            drain()
        assert publish("afterwards").tenant == "caller"

    assert dict(Event.objects.filter(name="effect").values_list("data", "tenant")) == {
        "own": "acme",
        "none": None,
    }


def test_a_block_ends_with_an_error():
    with pytest.raises(LookupError), event_tenant("acme"):
        raise LookupError

    assert publish("job").tenant is None


def test_each_task_has_its_own_block():
    async def send(tenant, both_inside):
        with event_tenant(tenant):
            await both_inside.wait()
            return (await apublish("job")).tenant

    async def side_by_side():
        both_inside = asyncio.Barrier(2)
        return await asyncio.gather(send("acme", both_inside), send("globex", both_inside))

    assert async_to_sync(side_by_side)() == ["acme", "globex"]


def test_the_blocks_decorate_plain_and_async_functions():
    async def send_later():
        return await apublish("job")

    for function, run in ((lambda: publish("job"), lambda call: call), (send_later, async_to_sync)):
        send = run(event_tenant("acme")(event_metadata(source="import")(suppress_events()(function))))
        for event in (send(), send()):
            assert (event.tenant, event.metadata, event.pk) == ("acme", {"source": "import"}, None)
    assert publish("job").tenant is None


def test_tenancy_may_say_what_stands_for_an_instance(settings):
    settings.DOMAIN_EVENTS = {"TENANCY": "tests.publishing.tenancies.Keyed"}

    assert publish("job", tenant=Note(pk=7, text="acme")).tenant == "acme"
    assert publish("job", tenant=Note(pk=7, text=None)).tenant is None
    assert publish("job", tenant=7).tenant == "7"
    with pytest.raises(InvalidEvent, match=r"key\(\) returns for a testapp.Note must not be empty"):
        publish("job", tenant=Note(pk=7, text=""))


def test_an_error_in_tenancy_stops_only_a_publish_that_has_to_ask(activate):
    with activate(LookupError("no request")):
        with pytest.raises(LookupError) as caught:
            publish("job")
        publish("job", tenant="acme")

    assert "TENANCY's current() raised this" in caught.value.__notes__[0]
    assert stored_tenants() == ["acme"]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("tests.publishing.tenancies.Missing", "cannot be imported"),
        ("tests.publishing.tenancies.WithoutActivate", r"not a class with .* activate\(tenant\)"),
        (object(), "the dotted path of a class"),
    ],
)
def test_a_broken_setting_stops_a_publish(settings, value, message):
    settings.DOMAIN_EVENTS = {"TENANCY": value}

    with pytest.raises(ImproperlyConfigured, match=f"TENANCY.*{message}"):
        publish("job")


def test_the_signal_has_the_tenant_although_the_block_has_ended(django_capture_on_commit_callbacks, request):
    def receive(event, **arguments):
        announced.append(event.tenant)

    announced = []
    event_published.connect(receive)
    request.addfinalizer(lambda: event_published.disconnect(receive))
    with django_capture_on_commit_callbacks(execute=True), event_tenant("acme"):
        publish("job")

    assert announced == ["acme"]


def test_a_tick_has_its_schedules_tenant_and_never_the_callers(activate):
    with activate("active"), event_tenant("caller"):
        schedule("@daily", "plain")
        schedule("@daily", "own", tenant=7)
        drain(advance="1 day")

    assert set(Event.objects.values_list("name", "tenant")) == {("plain", None), ("own", "7")}
