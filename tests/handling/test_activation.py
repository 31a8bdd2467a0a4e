"""TENANCY's `activate` and the propagators' `restore`, around handlers on threads, on the loop and inline."""

import asyncio
import logging
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import pytest
from asgiref.sync import sync_to_async
from django.db import connection, transaction

from django_domain_events import (
    RetryLater,
    declare_event,
    operations,
    publish,
    subscribe,
)
from django_domain_events.models import Delivery
from django_domain_events.testing import assert_subscribes, consume_event, drain, override_subscribers
from tests.support import internals
from tests.support.local_worker import time_out_now
from tests.testapp.models import Note

active = ContextVar("active", default=None)
#: The tenant of each activation, and whether it began in a transaction.
activations = []


class Tenancy:
    """Keeps the tenant in a context variable and on the connection. Some tenants' names make it misbehave."""

    def current(self):
        return active.get()

    @contextmanager
    def activate(self, tenant):
        activations.append((tenant, connection.in_atomic_block))
        Note.objects.exists()
        if tenant == "gone":
            raise LookupError("no such tenant")
        if tenant == "moving":
            raise RetryLater(60)
        if tenant == "hanging":
            time_out_now()
        while tenant == "hanging":
            pass
        token, earlier = active.set(tenant), getattr(connection, "tenant", None)
        connection.tenant = tenant
        try:
            with suppress(*[BaseException] if tenant == "swallowing" else []):
                yield
        finally:
            active.reset(token)
            connection.tenant = earlier
            Note.objects.exists()
        if tenant == "clinging":
            raise LookupError("cannot leave")


@pytest.fixture(autouse=True)
def tenancy(settings):
    settings.DOMAIN_EVENTS = {"TENANCY": f"{__name__}.Tenancy"}
    activations.clear()
    with override_subscribers():
        yield Tenancy()
    vars(connection._connections[connection.alias]).pop("tenant", None)


def seen():
    assert connection.tenant == active.get()
    return active.get()


async def seen_by_async_code():
    assert await sync_to_async(seen)() == await asyncio.create_task(asyncio.to_thread(active.get)) == seen()
    return seen()


def deliver(subscriber, tenant):
    """Returns the failure's text, or else the outcome."""
    publish(subscriber.name, tenant=tenant)
    [result] = subscriber.start()()
    return result.failure.summary if result.failure else result.outcome.value


@pytest.mark.parametrize(("act", "atomic"), [(seen, False), (seen, True), (seen_by_async_code, False)])
def test_a_worker_activates_each_events_tenant_once_and_inside_an_atomic_handlers_transaction(
    worker, act, atomic
):
    subscriber, tenants = worker.subscribe(act, atomic=atomic), ["acme", None, "globex"]

    assert [deliver(subscriber, tenant) for tenant in tenants] == ["succeeded"] * 3

    assert subscriber.returned == tenants
    assert activations == [(tenant, atomic) for tenant in tenants]


@pytest.mark.parametrize("kind", ["sync", "atomic", "async"])
def test_a_handler_that_runs_inline_never_sees_its_callers_tenant(transactional_db, settings, tenancy, kind):
    tenants = []

    async def async_handler(data):
        tenants.append(await seen_by_async_code())

    handler = async_handler if kind == "async" else lambda data: tenants.append(seen())
    subscribe("job", name="work", atomic=kind == "atomic")(handler)

    with tenancy.activate("caller"):
        publish("job", tenant=None)
        drain()
        consume_event("work", "job", tenant="acme")
        assert_subscribes("work", "job", tenant=None)
        settings.DOMAIN_EVENTS = {**settings.DOMAIN_EVENTS, "EAGER": True}
        publish("job", tenant="globex")
        publish("job", tenant=None)
        assert seen() == "caller"

    assert tenants == [None, "acme", None, None, "globex", None]


def fail():
    raise ValueError("the handler's own")


async def fail_async():
    fail()


@pytest.mark.parametrize(("act", "atomic"), [(fail, False), (fail, True), (fail_async, False)])
def test_what_activate_raises_counts_as_the_handlers_and_it_cannot_swallow_the_handlers_error(
    worker, act, atomic
):
    subscriber = worker.subscribe(act, atomic=atomic)

    results = [deliver(subscriber, tenant) for tenant in ("gone", "swallowing", "moving")]

    assert results == ["LookupError: no such tenant", "ValueError: the handler's own", "postponed"]


def test_an_error_on_leaving_rolls_an_atomic_handler_back(worker):
    subscriber = worker.subscribe(lambda: Note.objects.create(), atomic=True)

    assert deliver(subscriber, "clinging") == "LookupError: cannot leave"
    assert not Note.objects.exists()


def test_a_query_on_leaving_does_not_hide_the_error_that_ruined_the_transaction(worker):
    subscriber = worker.subscribe(lambda: [Note.objects.create(code=1) for _ in range(2)], atomic=True)

    assert "IntegrityError" in deliver(subscriber, "acme")


def test_activate_is_under_the_timeout(worker):
    subscriber = worker.subscribe(seen)

    assert deliver(subscriber, "hanging").startswith("HandlerTimeout")
    assert subscriber.returned == []


def test_an_async_handler_that_times_out_leaves_its_activation(worker, monkeypatch):
    left = []

    @contextmanager
    def activate(self, tenant):
        try:
            yield
        finally:
            left.append(tenant)

    async def hang():
        time_out_now()
        await asyncio.Event().wait()

    monkeypatch.setattr(Tenancy, "activate", activate)

    assert deliver(worker.subscribe(hang), "acme").startswith("HandlerTimeout")
    assert left == ["acme"]


@pytest.mark.parametrize("database", ["db", "transactional_db"])
@pytest.mark.parametrize("atomic", [False, True])
def test_a_handlers_on_commit_callbacks_see_the_tenant(request, database, atomic):
    request.getfixturevalue(database)
    tenants = []

    @subscribe("job", name="work", atomic=atomic)
    def work(data):
        transaction.on_commit(lambda: tenants.append(seen()))
        transaction.on_commit(lambda: transaction.on_commit(lambda: tenants.append(seen())))

    publish("job", tenant="acme")
    drain()

    assert tenants == ["acme", "acme"]


def test_what_an_atomic_handler_publishes_has_its_tenant_and_costs_no_second_activation(worker):
    subscriber = worker.subscribe(lambda: publish("next").tenant, atomic=True)

    deliver(subscriber, "acme")

    assert subscriber.returned == ["acme"]
    assert activations == [("acme", True)]


@pytest.mark.parametrize("kind", ["sync", "atomic", "async"])
def test_upgrades_and_a_when_that_runs_again_see_the_tenant(transactional_db, kind):
    tenants = []

    async def async_handler(data):
        pass

    def upgrade(data, version):
        tenants.append(seen())
        return data

    def when(data):
        tenants.append(active.get())
        return active.get().isalpha()

    handler = async_handler if kind == "async" else lambda data: None
    subscribe("job", name="work", when=when, atomic=kind == "atomic")(handler)
    publish("job", tenant="acme")
    operations.retry(Delivery.objects.filter(status="failed"))
    drain()
    assert tenants == [None, "acme"]

    tenants.clear()
    old = publish("old", tenant="globex")
    declare_event("old", version=2, upgrade=upgrade)
    subscribe("old", name="late", atomic=kind == "atomic")(handler)
    operations.replay(old, "late")
    drain()
    assert tenants == ["globex"]


def test_a_batch_of_mixed_tenants_is_cut_down_to_its_first_tenant(transactional_db):
    batches = []
    subscribe("job", name="work", batch=True)(lambda batch: batches.append((seen(), batch)))
    for number in range(3):
        publish("job", {"n": number})
    claim = internals.claim("work")
    # As in the message of a manager that does not know tenants.
    for delivery, tenant in zip(claim.calls[0], ["acme", "globex", "acme"], strict=True):
        delivery.tenant = tenant

    internals.run(claim)

    assert batches == [("acme", [{"n": 0}, {"n": 2}])]
    left = Delivery.objects.exclude(status="succeeded")
    assert list(left.values_list("event__data__n", "status", "attempts")) == [(1, "pending", 0)]


def test_records_logged_in_a_handler_name_its_tenant_as_one_line(db, caplog):
    subscribe("job", name="work")(lambda data: logging.getLogger("shop").warning("hello"))
    publish("job", tenant="ac\nme\x1b[2J")
    drain()
    publish("job")
    drain()

    assert [getattr(record, "tenant", "absent") for record in caplog.records] == ["ac\\nme\\x1b[2J", "absent"]
