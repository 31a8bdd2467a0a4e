"""What the checks cost, and what happens when several run at once."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import operations, publish, publish_group, subscribe
from django_domain_events.backends import database
from django_domain_events.models import Delivery, Event
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue.groups.checker import GroupChecker
from django_domain_events.testing import drain
from tests.groups.helpers import DONE, counts, failed, then_events, work
from tests.support import internals


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr("django_domain_events.queue.groups.progress._PAGE_IDS", 2)


def checker():
    return GroupChecker(database(), lambda db, event: None)


def run_next():
    """Run a delivery as a manager does that knows nothing of groups, or that crashes before its check."""
    internals.run(internals.claim("work"))


def statements_to_check(member):
    one = checker()
    one.ask([member.then_uuid])
    with CaptureQueriesContext(connection) as made:
        one.finish()
    return len(made)


def test_a_project_with_no_group_reads_the_table_only_within_statements_that_it_made_before(finished):
    with CaptureQueriesContext(connection) as made:
        operations.cancel(publish_group("row", ["ok", "ok"])[:1])
        operations.erase([publish("row", "ok")])
        drain()
        operations.purge()

    alone = [one["sql"] for one in made if "opengroup" in one["sql"].partition(" FROM ")[2][:30]]
    assert len(made) > 10
    assert alone == []


def test_while_the_noted_delivery_holds_a_group_a_check_is_one_statement(finished, small_pages):
    member, *_ = publish_group("row", ["ok"] * 8, then=DONE)
    statements_to_check(member)

    for _ in range(7):
        run_next()
        assert statements_to_check(member) == 1

    run_next()
    statements_to_check(member)
    assert then_events().count() == 1


def test_a_check_goes_on_from_where_the_last_one_stopped(finished, small_pages):
    members = publish_group("row", ["ok"] * 12, then=DONE)
    costs = set()
    # From the newest, so that each discard ends the delivery that the last check has noted.
    for member in members[:0:-1]:
        operations.cancel([member])
        costs.add(statements_to_check(member))

    assert max(costs) - min(costs) <= 2
    assert not then_events()


def test_groups_that_failures_hold_cost_a_sweep_one_statement(finished, django_assert_num_queries):
    for _ in range(5):
        publish("row", "give up", then=DONE)
    drain(raise_errors=False)
    one = checker()
    one.sweep()

    with django_assert_num_queries(1):
        one.finish()

    assert failed().count() == 5


def test_a_sweep_finds_every_group_that_nobody_asked_about(finished, monkeypatch):
    monkeypatch.setattr("django_domain_events.queue.groups.checker._SWEPT_AT_ONCE", 2)
    for step in ("ok", "later", "later", "ok", "ok"):
        publish("row", step, then=DONE)
        run_next()
    one = checker()
    one.sweep()
    one.finish()

    assert then_events().count() == 3


def test_two_checks_that_both_find_a_group_done_publish_one_event(finished):
    member = publish("row", "ok", then=DONE)
    run_next()
    both = checker(), checker()
    for one in both:
        one.ask([member.then_uuid])
        one.step()
    assert not then_events()

    for one in both:
        one.finish()

    assert [one.has_published for one in both] == [True, False]
    assert then_events().count() == 1


def test_a_small_group_does_not_wait_for_a_large_ones_check(finished, small_pages):
    large, small = publish_group("row", ["ok"] * 8, then=("done", "large")), publish("row", then=DONE)
    operations.cancel([*large, small])
    one = checker()
    one.sweep()
    one.step()
    one.step()

    assert [event.data for event in then_events()] == [DONE[1]]


def test_a_group_whose_members_an_old_release_has_purged_still_closes(finished):
    publish("row", "ok", then=DONE, tenant="acme").delete()
    drain()

    assert [(one.tenant, one.group_counts) for one in finished] == [("acme", counts())]


def test_a_remote_worker_checks_the_group_itself(project):
    subscribe("row", name="work")(work)
    publish("row", "ok", then=DONE)

    internals.run_remotely(internals.claim("work", remote=True))

    assert Delivery.objects.get().status == "succeeded"
    assert then_events().count() == 1


def test_a_retry_behind_a_check_that_is_under_way_holds_the_group(finished, small_pages):
    first, *_ = members = publish_group("row", ["ok"] * 4, then=DONE)
    operations.cancel(members[1:])
    one = checker()
    one.sweep()
    one.step()

    # At no moment are all four done.
    operations.retry(members[-1].deliveries.all())
    operations.cancel([first])
    one.finish()
    assert not then_events()

    drain()
    assert [context.group_counts for context in finished] == [counts(1, discarded=3)]


@pytest.mark.django_db(transaction=True)
def test_a_group_that_cannot_be_closed_holds_up_no_other(finished, caplog):
    broken = publish("row", "ok", then=("done", "broken"))
    # Its event's id is taken.
    OpenGroup.objects.update(uuid=broken.uuid)
    Event.objects.update(then_uuid=broken.uuid)
    publish("row", "ok", then=DONE)

    drain()

    assert [one.data for one in finished] == [DONE[1]]
    assert f"The group of done {broken.uuid} could not be checked" in caplog.text
