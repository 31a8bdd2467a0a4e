from contextlib import contextmanager
from uuid import UUID

import pytest
from django.contrib.auth.models import Group
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import RetryPolicy, operations, publish, subscribe
from django_domain_events.models import Delivery
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals
from tests.targets.helpers import failing_for, listed, statuses, targets

ONCE = RetryPolicy(max_attempts=1)


def test_each_target_has_its_own_delivery_retries_and_key(notified):
    calls = notified(failing_for("b"), retry=RetryPolicy.fixed(10, max_attempts=2))
    publish("job", {"to": ["a", "b", "c"]})
    assert statuses() == {"": "pending"}

    drain(advance=60, raise_errors=False)

    assert statuses() == {"": "succeeded", "a": "succeeded", "b": "failed", "c": "succeeded"}
    assert len({context.delivery_key for context in calls}) == 3
    assert targets(calls) == ["a", "b", "b", "c"]


def test_targets_become_text_and_repeats_count_once_even_across_pages(notified, small_pages):
    group, uuid = Group.objects.create(pk=77, name="staff"), UUID(int=5)
    calls = notified(
        targets=lambda data: (each for each in [7, "7", uuid, group, "a", "A", "a ", 7, "🙂" * 255])
    )
    publish("job")
    drain()
    assert targets(calls) == [str(uuid), "7", "77", "A", "a", "a ", "🙂" * 255]


def test_the_function_runs_in_the_worker_and_a_queryset_keeps_no_rows(notified):
    names = Group.objects.values_list("name", flat=True)
    calls = notified(targets=lambda data: names)
    publish("job")
    Group.objects.create(name="joined later")
    drain()
    assert targets(calls) == ["joined later"]

    Group.objects.all().delete()
    publish("job")
    assert drain() == {"succeeded": 1}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ("abc", "returned one str"),
        (7, "returned one int"),
        (["a", "b", "c", ""], "must not be ''"),
        (["a", None], "must not be None"),
        ([("a",)], "flat=True"),
        (["x" * 256], "at most 255"),
        (["a\0"], "NUL"),
        ([Group()], "unsaved"),
        ([1.5], "not float"),
    ],
)
def test_a_bad_result_fails_the_expansion_and_adds_nothing(notified, small_pages, returned, message):
    notified(targets=lambda data: returned, retry=ONCE)
    publish("job")
    drain(raise_errors=False)
    assert statuses() == {"": "failed"}
    assert message in Delivery.objects.get().last_error


def test_the_function_is_retried_by_the_policy(notified):
    answers = [["a"], None]
    calls = notified(targets=lambda data: answers.pop(), retry=RetryPolicy.fixed(10))
    publish("job")
    assert drain(advance=15, raise_errors=False) == {"retrying": 1, "succeeded": 2}
    assert targets(calls) == ["a"]


def test_an_expansion_that_was_cut_off_adds_the_missing_targets_and_a_late_one_adds_none(notified):
    answers = [["late"], ["a", "b"], ["a"]]
    calls = notified(targets=lambda data: answers.pop())
    publish("job")
    lost = internals.claim("job", seconds=5)
    internals.run_unstored(lost, lost.calls[0])
    internals.pass_time(6)
    drain()
    assert targets(calls) == ["a", "b"]

    internals.run_unstored(lost, lost.calls[0])
    assert statuses().keys() == {"", "a", "b"}


def test_a_cancel_while_the_function_runs_leaves_no_target(notified):
    def cancelling(data):
        operations.cancel(event)
        return ["a"]

    notified(targets=cancelling)
    event = publish("job")
    drain()
    assert statuses() == {"": "discarded"}


class Recording:
    active = []

    def current(self):
        return None

    @contextmanager
    def activate(self, tenant):
        self.active.append((tenant, connection.in_atomic_block))
        yield
        self.active.pop()


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("kind", ["plain", "atomic", "async"])
def test_eager_mode_runs_the_function_with_its_tenant_and_then_each_target(settings, kind):
    settings.DOMAIN_EVENTS = {"EAGER": True, "TENANCY": f"{__name__}.Recording"}
    seen = []

    def find(data, envelope):
        seen.append((envelope.tenant, envelope.target, *Recording.active))
        return Group.objects.values_list("name", flat=True)

    def handle(data, context):
        seen.append(context.target)

    async def handle_async(data, context):
        handle(data, context)

    Group.objects.create(name="a")
    with override_subscribers():
        subscribe("job", targets=find, atomic=kind == "atomic")(handle_async if kind == "async" else handle)
        publish("job", tenant="acme")
    assert seen == [("acme", "", ("acme", kind == "atomic")), "a"]


def test_a_publish_takes_the_statements_that_it_does_for_a_tenant(notified):
    def statements(**options):
        with CaptureQueriesContext(connection) as queries:
            publish("job", {"to": list(range(1000))}, **options)
        return len(queries)

    with override_subscribers():
        notified(targets=None)
        without = statements(tenant="acme")
    notified(name="other")
    assert statements() == without


def test_code_without_targets_leaves_the_deliveries_of_targets_waiting(notified):
    with override_subscribers():
        notified()
        publish("job", {"to": ["a"]})
        internals.run(internals.claim("job"))
    calls = notified(targets=None)
    drain()
    assert calls == []
    assert "has targets" in Delivery.objects.get(target="a", status="pending").last_error


async def awaited(data):
    return []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": ["a"]}, "must be a function"),
        ({"targets": awaited}, "plain function"),
        ({"batch": True}, "batch cannot be combined with targets"),
        ({"sequential": True}, "sequential cannot be combined with targets"),
    ],
)
def test_options_that_cannot_work_are_refused(notified, options, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        notified(**options), publish("job")


def test_the_defaults_cannot_hold_targets_and_their_sequence_leaves_targets_out(notified, settings):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"sequential": True}}
    calls = notified(failing_for("a"))
    publish("job", {"to": ["a", "b"]})
    drain(raise_errors=False)
    assert targets(calls) == ["a", "b"]
    assert set(Delivery.objects.values_list("position", flat=True)) == {None}

    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"targets": listed}}
    with pytest.raises(ImproperlyConfigured, match="targets belongs to one subscriber"):
        publish("job")
