import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from django_domain_events import RetryPolicy, operations, publish, publish_group
from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery, Event
from django_domain_events.queue.stranded import mend_stranded
from tests.support.backdating import backdate
from tests.support.threads import uncommitted
from tests.support.waiting import wait_until


def job(key, n, do="", **options):
    return publish("job", {"key": key, "n": n, "do": do}, **options)


def order(project):
    return [run.n for run in project.runs()]


def test_a_retrying_head_holds_its_key_while_other_keys_run(project):
    project.subscribe("status", ordered_by="key")
    job("a", "a1", ["fail", ""])
    job("a", "a2")
    job("b", "b1")
    job(None, "no key", "give_up")
    job(None, "no key either")

    project.run_due()
    assert order(project) == ["a1", "b1", "no key", "no key either"]

    backdate(minutes=1)
    project.run_due()
    assert order(project)[4:] == ["a1", "a2"]


@pytest.mark.parametrize(
    ("decide", "expected"), [(operations.retry, ["a1", "a1", "a2"]), (operations.discard, ["a1", "a2"])]
)
def test_a_failed_head_holds_its_key_until_someone_decides(project, decide, expected):
    project.subscribe("status", ordered_by="key")
    job("a", "a1", ["give_up", ""])
    job("a", "a2")
    project.run_due()
    backdate(days=30)
    assert project.run_due() == []

    decide(Delivery.objects.filter(status="failed"))
    project.run_due()

    assert order(project) == expected


def test_a_delayed_event_takes_its_turn_from_when_it_comes_due(project):
    project.subscribe("status", ordered_by="key")
    job("a", "tomorrow", after="1 day")
    job("a", "now", ["later 2 days"])
    job("a", "next")
    project.run_due()
    backdate(hours=25)
    project.run_due()
    assert order(project) == ["now"]

    operations.discard(Delivery.objects.filter(status="retrying"))
    project.run_due()

    assert order(project) == ["now", "next", "tomorrow"]


def test_a_started_delivery_keeps_its_key_from_one_that_commits_late_with_an_earlier_time(project):
    project.subscribe("status", ordered_by="key")
    job("a", "started", ["fail", ""])
    project.run_due()
    job("a", "late")
    backdate(seconds=1)
    Delivery.objects.filter(status="pending").update(first_due_at="2020-01-01 00:00Z")

    assert project.run_due() == []
    backdate(minutes=1)
    project.run_due()
    assert order(project) == ["started", "started", "late"]


def test_a_discarded_delivery_that_is_retried_comes_last(project):
    project.subscribe("status", ordered_by="key")
    first = job("a", 1)
    job("a", 2)
    operations.cancel(first)

    operations.retry(first.deliveries.all())
    project.run_due()

    assert order(project) == [2, 1]


def test_keys_compare_as_text_and_letter_for_letter(project):
    project.subscribe("status", ordered_by="key")
    job(7, "seven", "give_up")
    job("7", "held back")
    job("a", "lower", "give_up")
    job("A", "upper")

    project.run_due()

    assert order(project) == ["seven", "lower", "upper"]


def test_a_key_function_that_raises_fails_its_delivery_which_waits_its_turn_on_retry(project):
    broken = [True]

    def key_of(data):
        if broken and data["n"] == 2:
            raise LookupError("no such customer")
        return data["key"]

    project.subscribe("status", ordered_by=key_of)
    job("a", 1, "give_up")
    job("a", 2)
    project.run_due()
    second = Delivery.objects.filter(last_error__contains="no such customer")
    assert second.get().status == "failed"

    broken.clear()
    operations.retry(second)
    project.run_due()
    assert order(project) == [1]

    operations.discard(Delivery.objects.filter(status="failed"))
    project.run_due()
    assert order(project) == [1, 2]


def test_once_blocked_the_deliveries_behind_a_stuck_head_cost_other_keys_nothing(project):
    project.subscribe("status", ordered_by="key")

    def statements_for_another_key():
        job("free", "free")
        with CaptureQueriesContext(connection) as captured:
            assert project.run_due() == ["succeeded"]
        return len(captured)

    job("stuck", "head", "give_up")
    job("stuck", "next")
    assert project.run_due() == ["failed"]
    with_one_blocked = statements_for_another_key()
    publish_group("job", [{"key": "stuck"}] * 3000)
    assert project.run_due() == []

    assert not Delivery.objects.filter(due_at__isnull=False).exists()
    assert statements_for_another_key() == with_one_blocked


def test_a_cancel_that_rolls_back_leaves_the_order_as_it_was(project):
    project.subscribe("status", ordered_by="key")
    head = job("a", 1, "give_up")
    job("a", 2)
    project.run_due()

    with transaction.atomic():
        assert operations.cancel(Event.objects.filter(id=head.id), subscriber="status") == 1
        transaction.set_rollback(True)

    assert project.run_due() == []


def test_a_manager_frees_a_key_whose_head_ended_without_unblocking_the_next(project):
    project.subscribe("status", ordered_by="key")
    job("a", 1, "give_up")
    job("a", 2)
    project.run_due()
    assert mend_stranded(database(), get_registry().subscribers).unblocked == 0
    # As after a crash between an atomic handler's commit and the unblocking.
    Delivery.objects.filter(status="failed").update(status="succeeded", order_state=None)

    project.once()

    assert order(project) == [1, 2]


def test_a_renamed_subscriber_keeps_one_order_across_its_names(project):
    project.subscribe("status", aliases=["old"], ordered_by="key", retry=RetryPolicy.fixed(30))
    job("a", 1, ["fail", ""])
    Delivery.objects.update(subscriber="old")
    job("a", 2)

    project.run_due()
    backdate(minutes=1)
    project.run_due()

    assert order(project) == [1, 1, 2]


def publish_to_own_key(data):
    if data["n"] == 1:
        job("a", 2)
        waiting = (
            "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = current_database()"
        )
        wait_until(lambda: database().execute(waiting), "the claim that blocks the next delivery")


@pytest.mark.only_on("postgresql")
def test_once_runs_a_delivery_that_was_blocked_just_after_its_predecessor_ended(project):
    project.subscribe("status", handler=publish_to_own_key, ordered_by="key", timeout=60)
    job("a", 1)
    execute = database().execute
    execute(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS "
        "'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';"
        "CREATE TRIGGER slow AFTER UPDATE ON domain_events_delivery FOR EACH ROW "
        "WHEN (NEW.place = 2) EXECUTE FUNCTION slow()"
    )
    try:
        with uncommitted(lambda: execute("SELECT pg_advisory_xact_lock(1)")):
            manager = project.command("run_event_manager", "--once")
            project.wait_for(succeeded=1, pending=1)
        assert manager.wait() == 0
    finally:
        execute("DROP FUNCTION slow CASCADE")

    assert project.statuses() == {"succeeded": 2}
