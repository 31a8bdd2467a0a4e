import functools
from datetime import UTC, datetime
from uuid import UUID

import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events import DomainEvent, RetryPolicy, subscribe
from django_domain_events.declarations.subscribers.rates import Rate
from django_domain_events.durations import Wait
from django_domain_events.exceptions import InvalidDuration, InvalidEvent
from django_domain_events.publishing.prepare import prepare


def handle(event):
    return event


async def handle_later(event, context):
    pass


def generate(event):
    yield


async def generate_later(event):
    yield


@pytest.fixture
def declare(registry):
    def declare(handler=handle, event="loan.due", **options):
        subscribe(event, **options)(handler)
        return registry.subscribers[-1]

    return declare


def test_the_function_is_returned_unchanged_and_gets_the_defaults(registry):
    assert subscribe("loan.due")(handle) is handle
    found = registry.subscriber(handle)
    assert (found.names, found.events, found.handler) == (("test.handle",), ("loan.due",), handle)
    assert (found.timeout, found.retry, found.group_size) == (5, RetryPolicy(), 10)
    assert (found.queue, found.weight) == ("default", 1)
    assert not any([found.takes_context, found.is_async, found.atomic, found.batch, found.sequential])
    assert not any(
        [found.when, found.delay, found.ordered_by, found.dedupe_by, found.concurrency, found.rate]
    )


def test_options_are_read_into_one_form(declare):
    found = declare(name="a.b", aliases="a.c", delay="1 month 5s", timeout="250 ms")
    assert (found.names, found.delay, found.timeout) == (("a.b", "a.c"), Wait(5, months=1), 0.25)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("100/minute", Rate(100, 60)),
        ("5/10 seconds", Rate(5, 10)),
        ("2 per hour", Rate(2, 3600)),
        (" 3 / S ", Rate(3, 1)),
    ],
)
def test_rates_are_read(declare, text, rate):
    assert declare(rate=text).rate == rate


def test_async_handlers_and_a_context_parameter_are_noticed(declare):
    class Handler:
        async def __call__(self, event, context=None):
            pass

    for number, handler in enumerate([handle_later, functools.partial(handle_later), Handler()]):
        found = declare(handler, name=f"n{number}")
        assert (found.is_async, found.takes_context) == (True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeuot": 1}, "'timeuot' is not an option. Did you mean 'timeout'"),
        ({"timeout": "61s"}, "MAX_TIMEOUT"),
        ({"name": "a" * 256}, "255"),
        ({"when": True}, "when must be a function of one event"),
        ({"when": lambda: True}, "when must be a function of one event"),
        ({"when": lambda event, envelope, more: True}, r"or of \(event, envelope\)"),
        ({"ordered_by": lambda event, *, envelope: 1}, r"or of \(event, envelope\)"),
        ({"when": functools.partial(handle_later, None)}, "cannot be async"),
        ({"retry": 3}, "must be a RetryPolicy"),
        ({"atomic": "yes"}, "True or False"),
        ({"group_size": 0}, "group_size must be a whole number"),
        ({"concurrency": 0}, "concurrency must be a whole number"),
        ({"queue": ""}, "queue must be text"),
        ({"ordered_by": 5}, "a field name or a function"),
        ({"rate": 100}, "100/minute"),
        ({"rate": "0/minute"}, "100/minute"),
        ({"rate": "5/fortnight"}, "100/minute"),
        ({"sequential": True, "ordered_by": "id"}, "cannot be combined with ordered_by"),
        ({"sequential": True, "dedupe_by": "id"}, "cannot be combined with dedupe_by"),
        ({"sequential": True, "batch": True}, "cannot be combined with batch"),
        ({"ordered_by": "id", "dedupe_by": "sku"}, "same key"),
    ],
)
def test_bad_options_are_refused_with_the_handler_and_the_reason(declare, registry, options, message):
    with pytest.raises(ImproperlyConfigured, match=rf"^Subscriber \S+\.handle: .*{message}"):
        declare(**options)
    assert registry.subscribers == ()


def test_a_bad_delay_is_also_an_invalid_duration(declare):
    with pytest.raises(InvalidDuration, match="delay: 0 must be above zero") as caught:
        declare(delay=0)
    assert isinstance(caught.value, ImproperlyConfigured)


@pytest.mark.parametrize(
    ("handler", "options", "message"),
    [
        (lambda: None, {}, r"takes \(event\) or \(event, context\)"),
        (lambda a, b, c: None, {}, r"this takes \(a, b, c\)"),
        (lambda event, *, context: None, {}, "a handler takes"),
        (generate, {}, "generator"),
        (generate_later, {}, "generator"),
        (dict, {}, "must be a function"),
        (lambda event: None, {}, "lambda .* Pass name="),
        (handle_later, {"atomic": True}, "async handler cannot be atomic"),
    ],
)
def test_a_bad_handler_is_refused(declare, handler, options, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        declare(handler, **options)


@pytest.mark.parametrize("events", [(), (handle,), (["a", "b"],), (int,), ("",)])
def test_subscribe_needs_events(events):
    with pytest.raises(ImproperlyConfigured, match=r"^subscribe\(\): "):
        subscribe(*events)


@pytest.mark.parametrize(
    "options",
    [{"name": "mail.send"}, {"name": "Mail.Send"}, {"name": "mail.sénd"}, {"name": "x", "aliases": ["old"]}],
)
def test_names_and_aliases_are_unique_as_any_database_compares_them(declare, options):
    declare(name="mail.send", aliases=["old"])
    with pytest.raises(ImproperlyConfigured, match="already used"):
        declare(**options)


def test_project_defaults_apply_also_when_overridden_later(declare, registry, settings):
    declare(name="plain")
    declare(name="own", timeout=1, concurrency=None)
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"timeout": "9s", "concurrency": 2}}
    assert [(each.timeout, each.concurrency) for each in registry.subscribers] == [(9, 2), (1, None)]


def test_the_default_timeout_stays_within_a_low_max_timeout(declare, settings):
    settings.DOMAIN_EVENTS = {"MAX_TIMEOUT": 2}
    assert declare().timeout == 2


def test_sequential_as_a_default_skips_the_subscribers_it_excludes(declare, settings):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"sequential": True}}
    assert declare(name="plain").sequential
    assert not declare(name="ordered", ordered_by="id").sequential
    assert not declare(name="batched", batch=True).sequential


def test_a_key_field_must_be_on_each_subscribed_class(declare):
    class LoanEvent(DomainEvent):
        pass

    class Due(LoanEvent, name="loan.due"):
        loan_id: int

    assert declare(event=LoanEvent, ordered_by="loan_id").ordered_by == "loan_id"
    for event in (Due, LoanEvent, "loan.due"):
        with pytest.raises(ImproperlyConfigured, match=r"which Due lacks\. Did you mean 'loan_id'"):
            declare(event=event, name="other", dedupe_by="loanid")


@pytest.mark.parametrize(("kind", "value"), [(int, 7), (UUID, UUID(int=7)), (datetime, datetime.now(UTC))])
def test_a_key_is_the_same_text_from_an_instance_and_from_its_data(declare, kind, value):
    class Due(DomainEvent, name="loan.due"):
        key: kind

    outgoing, subscriber = prepare(Due(key=value)), declare(ordered_by="key")
    keys = {subscriber.key_of(payload, None) for payload in (outgoing.instance, outgoing.data)}
    assert keys == {str(outgoing.data["key"])}


def test_none_is_no_key_and_a_missing_field_raises(declare):
    subscriber = declare(dedupe_by="items")
    assert subscriber.key_of({"items": None}, None) is None
    for payload in ({}, None, "text"):
        with pytest.raises(InvalidEvent, match="'items', which this event lacks"):
            subscriber.key_of(payload, None)


def test_a_key_function_may_return_several_parts(declare):
    subscriber = declare(ordered_by=lambda data: (data["a"], data["b"]))
    key_of = functools.partial(subscriber.key_of, make_envelope=None)
    assert key_of({"a": 1, "b": "2"}) == key_of({"a": "1", "b": 2}) != key_of({"a": 12, "b": ""})
