"""Which events a subscriber with `backfill` gets."""

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import DomainEvent, event_tenant, operations, publish, publish_group, subscribe
from django_domain_events.backends import database
from django_domain_events.backends.rows import ClaimRequest
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery, Event
from django_domain_events.queue.backfill.starting import start_backfills
from django_domain_events.queue.claims import claim_due
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.queue.policy import policy_for
from django_domain_events.signals import delivery_failed
from django_domain_events.tenancy import current_tenant
from django_domain_events.testing import drain
from tests.backfill.helpers import days_pass, follower, job
from tests.support import internals


@pytest.mark.parametrize(
    ("backfill", "history"), [(" ALL ", [1, 2]), ("500 years", [1, 2]), ("7 days", [2]), (0, []), ("0s", [])]
)
def test_it_gets_its_history_and_then_what_a_process_without_it_publishes(code, backfill, history):
    job(1)
    days_pass(5)
    job(2)
    job("of another name", "other")
    days_pass(5)

    code.with_it(backfill=backfill)
    drain()
    code.without_it()
    job(3)
    code.with_it(backfill=backfill)
    job(4)
    drain()
    drain()

    assert sorted(code.seen) == [*((n, True) for n in history), (3, False), (4, False)]


def test_its_first_delivery_is_its_start_if_that_comes_before_a_manager(code):
    job("before")
    code.with_it(backfill=0)
    job("first")
    code.without_it()
    job("in the gap")
    days_pass(1)

    code.with_it(backfill=0)
    drain()

    assert code.seen == [("first", False), ("in the gap", False)]


def test_a_replay_of_an_old_event_does_not_move_the_start(code):
    old = job("replayed")
    job("before")
    code.with_it(backfill=0)
    operations.replay(old, "view")

    drain()

    assert code.seen == [("replayed", True)]


@pytest.mark.parametrize("backfill", [True, False, "everything", -1, ["all"]])
def test_a_value_that_is_no_history_is_refused(code, backfill):
    with pytest.raises(ImproperlyConfigured, match=r'backfill.*"all"'):
        code.with_it(backfill=backfill)


def test_it_cannot_be_a_default(code, settings):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"backfill": 0}}

    with pytest.raises(ImproperlyConfigured, match="backfill belongs to one subscriber"):
        code.with_it()


def test_when_is_asked_once_for_each_event_whoever_asks(code):
    asked, wanted = [], {"kept"}
    job("declined by the backfill")
    code.with_it(backfill="all", when=lambda data: asked.append(data["n"]) or data["n"] in wanted)
    job("declined alone")
    publish_group("job", [{"n": "declined in a group"}, {"n": "kept"}])
    drain()

    wanted.update(asked)
    call_command("domain_events", "forget_backfill", "view", "--force", "--noinput", verbosity=0)
    drain()

    assert code.seen == [("kept", False)]
    assert len(asked) == len(set(asked)) == 4


def test_a_type_that_is_added_later_has_a_start_and_a_history_of_its_own(code):
    code.with_it("job", backfill="2 days")
    job(1)
    job("too old", "order.paid")
    drain()
    days_pass(3)
    job(2, "order.paid")
    code.with_it("job", "order.*", backfill="2 days")
    job(3, "order.sent")
    code.with_it("job", backfill="2 days")
    job(4, "order.paid")
    drain()
    assert (4, False) not in code.seen

    code.with_it("job", "order.*", backfill="2 days")
    drain(advance="1 hour")

    assert sorted(code.seen) == [(1, False), (2, True), (3, False), (4, False)]


@pytest.mark.parametrize(("before", "after"), [("order.paid", "order.*"), ("order.*", "order.paid")])
def test_a_name_keeps_its_start_when_the_pattern_that_takes_it_changes(code, before, after):
    code.with_it(before, backfill=0)
    drain()
    code.without_it()
    job(1, "order.paid")
    job("never taken by both", "order.sent")
    days_pass(1)

    code.with_it(after, backfill=0)
    drain()

    assert code.seen == [(1, False)]


def test_a_class_gets_the_events_that_were_stored_under_its_former_name(code):
    job(1, "old.name")

    class Renamed(DomainEvent, name="new.name", aliases=["old.name"]):
        n: int

    code.with_it(Renamed, backfill="all")
    drain()

    assert code.seen == [(1, True)]


def test_a_renamed_subscriber_gets_nothing_twice(code):
    job(1)
    code.with_it(backfill="all")
    drain()
    code.without_it()
    job(2)

    code.with_it(name="renamed", aliases=["view"], backfill="all")
    drain()

    assert code.seen == [(1, True), (2, False)]


def test_it_gets_nothing_twice_once_its_former_name_is_removed(code):
    job(1)
    code.with_it(backfill="all")
    drain()
    code.with_it(name="renamed", aliases=["view"], backfill="all")
    drain(advance="2 hours")
    code.without_it()
    job(2)

    code.with_it(name="renamed", backfill="all")
    drain()

    assert code.seen == [(1, True), (2, False)]


def test_a_longer_history_adds_what_it_now_covers(code):
    job(1)
    days_pass(5)
    job(2)
    for backfill in ("1 day", "all", "1 day"):
        code.with_it(backfill=backfill)
        drain()

    assert code.seen == [(2, True), (1, True)]


def test_it_skips_erased_and_cancelled_events_and_waits_for_after(code):
    for name in ("one", "two"):
        subscribe("job", name=name)(lambda data: None)
    operations.erase(job("erased"))
    operations.cancel(job("cancelled", after="1 hour"))
    operations.cancel(job("cancelled for another", after="1 hour"), "one")
    operations.cancel(job("happened all the same"))
    code.without_it()
    with_no_delivery = job("cancelled before its backfill")
    job("later", after="1 hour")
    code.with_it(backfill="all")
    operations.cancel(with_no_delivery)

    drain(advance="59 minutes")
    assert code.seen.pop() == ("happened all the same", True)
    assert code.seen == []
    drain(advance="2 minutes")
    assert code.seen == [("cancelled for another", True), ("later", True)]


def test_a_when_that_raises_fails_only_that_delivery(code):
    def wanted(data):
        if data["n"] == "bad query":
            with connection.cursor() as cursor:
                cursor.execute("SELECT no_such_column FROM domain_events_event")
        return 1 / data["n"]

    def note(sender, **arguments):
        announced.append(sender)

    announced = []
    for n in (0, "bad query", 1):
        job(n)
    code.with_it(backfill="all", when=wanted)
    delivery_failed.connect(note)

    drain()

    assert code.seen == [(1, True)]
    assert Delivery.objects.filter(status="failed").count() == len(announced) == 2


def test_each_tenants_history_reaches_its_own_targets_under_its_own_tenant(code):
    for tenant in ("acme", "globex"):
        job(tenant, tenant=tenant)
    code.with_it(
        backfill="all", targets=lambda data: ["ab", "c"], when=lambda data: data["n"] == current_tenant()
    )

    with event_tenant("initech"):
        drain()

    assert sorted((one.tenant, one.target, one.partition, one.replayed) for one in code.contexts) == [
        (tenant, target, target, True) for tenant in ("acme", "globex") for target in ("ab", "c")
    ]


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_a_keys_history_comes_before_its_live_events(code, small_pages, tenant):
    for n in range(1, 6):
        job(n, key="k", tenant=tenant)
    code.with_it(backfill="all", ordered_by="key")
    job(6, key="k", tenant=tenant)
    code.without_it()
    job(7, key="k", tenant=tenant)
    code.with_it(backfill="all", ordered_by="key")
    job(8, key="k", tenant=tenant)

    assert internals.claim("view").calls == []
    follower().step()
    assert internals.claim("view").calls == []
    drain()

    assert code.seen == [(n, n < 6) for n in range(1, 9)]


@pytest.mark.parametrize("change", ["forgotten", "lengthened"])
def test_claims_read_a_finished_backfill_again_only_when_it_begins_again(code, change):
    code.with_it(backfill="1 day", ordered_by="key")
    policy = policy_for(get_registry().subscribers[0])
    job(1, key="k")
    drain()

    def claim():
        return claim_due(database(), policy, ClaimRequest("view", LeaseIssuer().issue())).calls

    job(2, key="k")
    with CaptureQueriesContext(connection) as queries:
        assert claim()
    assert not [query for query in queries if "domain_events_backfill" in query["sql"]]

    job(3, key="another")
    if change == "forgotten":
        call_command("domain_events", "forget_backfill", "view", "--force", "--noinput", verbosity=0)
    else:
        code.with_it(backfill="all", ordered_by="key")
        start_backfills(database(), get_registry().subscribers[0])
    assert not claim()


def test_history_is_added_only_as_fast_as_the_handler_takes_it(code, small_pages):
    for n in range(7):
        job(n)
    code.with_it(backfill="all")
    paced = follower(paced=True)

    for _ in range(4):
        paced.step()
    assert Delivery.objects.count() == 2

    internals.run(internals.claim("view"))
    paced.step()
    assert Delivery.objects.count() == 4


def test_a_group_is_not_finished_again_by_its_backfill(code):
    publish_group("job", [{"n": 1}], then=("done", {}))
    drain()

    code.with_it(backfill="all")
    drain()

    assert code.seen == [(1, True)]
    assert Event.objects.filter(name="done").count() == 1


def test_eager_mode_brings_the_history_with_the_next_publish(
    code, settings, django_capture_on_commit_callbacks
):
    job(1, key="k")
    settings.DOMAIN_EVENTS = {"EAGER": True}
    code.with_it(backfill="all", ordered_by="key")

    with django_capture_on_commit_callbacks(execute=True):
        publish("job", {"n": 2, "key": "k"})

    assert code.seen == [(1, True), (2, False)]
