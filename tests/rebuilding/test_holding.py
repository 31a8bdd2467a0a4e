import threading
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import transaction
from django.utils import timezone

from django_domain_events import DomainEventsError, event_tenant, operations, publish, subscribe
from django_domain_events.models import Delivery
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.operations.rebuilding.steps import Rebuild
from django_domain_events.testing import drain, override_subscribers
from tests.management.domain_events import run, run_json
from tests.support import internals
from tests.support.threads import together
from tests.testapp.models import Note


def state():
    [view] = run_json("status")["subscribers"]
    return view["paused"], view["rebuild"]


def interrupt():
    raise KeyboardInterrupt


def delete_notes():
    Note.objects.all().delete()


@pytest.fixture
def filled(view):
    view.subscribe()
    publish("job", {"n": 1})
    drain()
    return view


def test_reset_waits_for_a_running_call_and_no_other_starts(view):
    view.subscribe()
    publish("job", {"n": 1}), publish("job", {"n": 2})
    claim, waits = internals.claim("view"), []

    def finish_the_call(reason):
        waits.append(reason)
        assert internals.claim("view").calls == []
        internals.run(claim)

    Rebuild(claim.db, claim.subscriber, view.reset, force=False).run(finish_the_call)
    drain()

    assert waits == ["1 running delivery of view"]
    assert view.numbers() == [1, 2]


def test_a_queued_message_and_a_dead_workers_call_are_taken_back(view):
    view.subscribe()
    publish("job", {"n": 1}), publish("job", {"n": 2})
    [message] = internals.messages(internals.claim("view", remote=True))
    dead = internals.claim("view", token=8, seconds=-1)

    operations.rebuild("view", view.reset)

    assert dead.calls
    assert internals.receive(message).calls == []
    drain()
    assert sorted(view.numbers()) == [1, 2]


@pytest.mark.parametrize("when", ["before", "during"])
def test_an_operators_pause_outlasts_the_rebuild(filled, when):
    if when == "before":
        operations.pause("view")
    operations.rebuild("view", lambda: when == "during" and operations.pause("view"))

    assert state() == (True, None)


def test_an_interrupted_rebuild_leaves_the_subscriber_paused_until_it_is_run_again(filled, admin_client):
    with pytest.raises(CommandError, match=r"view stays paused\. Run the rebuild again"):
        run("rebuild view --noinput", reset=interrupt)
    assert state() == (True, "interrupted")
    assert "rebuild interrupted" in run("status")
    assert "Rebuild interrupted" in admin_client.get("/admin/domain_events/overview/").text

    operations.rebuild("view", filled.reset)
    drain()

    assert state() == (False, None)
    assert filled.numbers() == [1]


def test_only_an_interrupted_rebuild_can_be_given_up_by_resuming(filled):
    def reset():
        assert state() == (True, "running")
        operations.resume("view")

    with pytest.raises(DomainEventsError, match="view is being rebuilt"):
        operations.rebuild("view", reset)

    assert operations.resume("view") == 1
    assert state() == (False, None)


def test_a_second_rebuild_is_refused_while_the_first_is_alive(filled, monkeypatch):
    monkeypatch.setattr("django_domain_events.operations.rebuilding.lease._RENEWAL_SECONDS", 0.02)
    resetting, refused = threading.Event(), threading.Event()

    def second():
        assert resetting.wait(20)
        with pytest.raises(DomainEventsError, match="Another rebuild of view is running"):
            operations.rebuild("view", pytest.fail)
        refused.set()

    together(lambda: operations.rebuild("view", lambda: (resetting.set(), refused.wait(20))), second)

    assert state() == (False, None)


def test_a_rebuild_that_has_lost_its_lease_changes_nothing_more(filled):
    def be_taken_over():
        SubscriberState.objects.update(rebuild_token=1, rebuild_until=timezone.now() + timedelta(hours=1))

    with pytest.raises(DomainEventsError, match="run the rebuild again"):
        operations.rebuild("view", be_taken_over)

    assert Delivery.objects.get().status == "succeeded"
    assert state() == (True, "running")


def test_mistakes_are_refused_before_anything_changes(filled):
    with event_tenant("acme"), pytest.raises(DomainEventsError, match="covers all tenants"):
        operations.rebuild("view", pytest.fail)
    with transaction.atomic(), pytest.raises(DomainEventsError, match="cannot run in a transaction"):
        operations.rebuild("view", pytest.fail)
    with pytest.raises(TypeError, match="without calling it"):
        operations.rebuild("view", (3, {}))
    for flags, message in [
        ("viev", "Did you mean 'view'"),
        ("view --reset nowhere.clear", "cannot be imported"),
        ("view --reset os.sep", "must name a function"),
        ("view", "Nobody answered"),
    ]:
        with pytest.raises(CommandError, match=message):
            run(f"rebuild {flags}")

    assert state() == (False, None)
    assert Delivery.objects.get().status == "succeeded"


def test_a_handler_cannot_wait_for_itself(project):
    subscribe("job", name="view")(lambda data: operations.rebuild("view"))
    publish("job")

    with pytest.raises(DomainEventsError, match="cannot rebuild itself"):
        drain()


def test_it_runs_in_a_test_cases_transaction_and_awaits_an_async_reset(db):
    async def reset():
        await Note.objects.all().adelete()

    with override_subscribers():
        subscribe("job", name="view")(lambda data: Note.objects.create())
        publish("job")
        drain()
        operations.rebuild("view", reset)
        drain()

    assert Note.objects.count() == 1


def test_the_command_counts_first_and_then_resets_and_reports(filled):
    operations.erase(publish("job"))
    Note.objects.create()
    line = "rebuild view --noinput --reset tests.rebuilding.test_holding.delete_notes"

    assert run(line, "--dry-run") == "Would queue up to 2 events for view.\n"
    assert Note.objects.exists()
    assert run_json(line) == {"changed": 1, "skipped": {"erased": 1}, "dry_run": False}
    assert not Note.objects.exists()
