"""A purge stays behind every backfill, and backfills stay behind open transactions."""

import pytest
from django.db import OperationalError, transaction

from django_domain_events import operations
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain
from tests.backfill.helpers import days_pass, follower, job
from tests.publishing.test_idempotency import repeatable_read
from tests.support import internals
from tests.support.threads import together, uncommitted


def kept():
    return [data["n"] for data in Event.objects.order_by("id").values_list("data", flat=True)]


def test_a_purge_that_comes_before_any_manager_keeps_the_history(code):
    job("too old")
    days_pass(100)
    job("history")
    days_pass(100)
    code.with_it(backfill="150 days")

    operations.purge()

    assert kept() == ["history"]


def test_a_purge_after_a_rollback_keeps_only_what_the_subscriber_has_yet_to_get(code):
    code.with_it("job", "order.*", backfill=0)
    job("delivered")
    drain(advance="2 hours")
    code.without_it()
    for name in ("job", "jobs", "order.paid", "Order.paid"):
        job(name, name)
    days_pass(100)

    operations.purge()
    assert kept() == ["job", "order.paid"]

    code.with_it("job", "order.*", backfill=0)
    drain(advance="100 days")
    operations.purge()
    assert code.seen == [("delivered", False), ("job", False), ("order.paid", False)]
    assert kept() == []


@pytest.mark.only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("restarts", [False, True])
def test_an_event_that_commits_behind_the_cursor_comes_once_and_is_kept_until_then(code, settings, restarts):
    settings.DOMAIN_EVENTS = {"RETENTION": 0.001}
    code.with_it(backfill=0)
    manager = follower()
    manager.step()
    code.without_it()
    with uncommitted(lambda: job("late")):
        job("prompt")
        code.with_it(backfill=0)
        for _ in range(3):
            manager.step()
        assert Delivery.objects.count() == 1

    operations.purge()
    manager = follower() if restarts else manager
    for _ in range(2):
        manager.step()

    assert Delivery.objects.count() == 2
    drain()
    assert code.seen == [("prompt", False), ("late", False)]


@pytest.mark.django_db(transaction=True)
def test_a_rolled_back_publish_holds_the_purge_for_a_limited_time(code):
    code.with_it(backfill=0)
    job(1)
    with transaction.atomic():
        job("never")
        transaction.set_rollback(True)
    job(2)

    drain(advance="100 days")
    operations.purge()

    assert kept() == []


@pytest.mark.only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_an_event_that_someone_has_locked_is_neither_waited_for_nor_passed(code):
    events = [job(n, key="k") for n in range(3)]
    code.with_it(backfill="all", ordered_by="key")

    with uncommitted(lambda: Event.objects.select_for_update().get(id=events[1].id)):
        follower().catch_up()
        assert internals.claim("view").calls == []
    drain()

    assert code.seen == [(n, True) for n in range(3)]


@pytest.mark.only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_a_cancel_does_not_miss_a_delivery_that_is_newer_than_its_snapshot(code):
    deadline = job(1, after="1 hour")
    code.with_it(backfill="all")

    try:
        with repeatable_read():
            together(follower().catch_up)
            operations.cancel(deadline)
    except OperationalError:
        # A serialization failure, after which a project runs its transaction again.
        operations.cancel(deadline)
    drain(advance="2 hours")

    assert code.seen == []


@pytest.mark.only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_several_managers_add_each_delivery_once(code, small_pages):
    for n in range(20):
        job(n)
    code.with_it(backfill="all")

    together(*[follower().catch_up for _ in range(3)])
    drain()

    assert sorted(code.seen) == [(n, True) for n in range(20)]
