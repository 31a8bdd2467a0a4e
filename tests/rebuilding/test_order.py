import pytest

from django_domain_events import RetryPolicy, operations, publish, publish_group, subscribe
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain
from tests.support.threads import uncommitted


def job(n, key=1, *, fails=False, **options):
    return publish("job", {"n": n, "key": key, "fails": fails}, **options)


@pytest.mark.parametrize("options", [{}, {"partition": "key"}, {"atomic": True, "concurrency": 1}], ids=str)
def test_history_comes_in_order_and_before_live_events(view, monkeypatch, options):
    monkeypatch.setattr("django_domain_events.operations.rebuilding.refilling.BATCH_SIZE", 2)
    job(1), job(2)
    view.subscribe(ordered_by="key", **options)
    job(3), job(4)
    drain()
    keys = {context.delivery_key for context in view.contexts}
    job(5)

    assert operations.rebuild("view", lambda: (view.reset(), job(6))) == 5
    job(7)
    drain()

    assert view.numbers() == [1, 2, 3, 4, 5, 6, 7]
    assert view.numbers(replayed=False) == [5, 6, 7]
    assert keys.isdisjoint(context.delivery_key for context in view.contexts)
    assert min(context.delay.total_seconds() for context in view.contexts) == 0


@pytest.mark.only_on("postgresql", "mysql")
def test_a_transaction_that_commits_after_the_rebuild_comes_after_the_history(view):
    view.subscribe(ordered_by="key")
    # MySQL scans a table to lock most of its rows, and would then wait at the uncommitted one.
    subscribe("other", name="other")(lambda data: None)
    publish_group("other", [{}] * 200)
    job(1), job(2)
    drain()

    with uncommitted(lambda: job(3)):
        job(4, key=2)
        assert operations.rebuild("view", view.reset) == 3
    drain()

    assert [n for n in view.numbers() if n != 4] == [1, 2, 3]


def test_a_group_keeps_its_order_although_its_deliveries_were_made_in_another(view):
    publish_group("job", [{"n": n, "key": 1} for n in range(3)])
    view.subscribe(ordered_by="key")
    operations.replay(Event.objects.order_by("id").last(), "view")
    drain()

    operations.rebuild("view", view.reset)
    drain()

    assert view.numbers() == [0, 1, 2]


@pytest.mark.parametrize("attempts", [1, 2], ids=["failed", "retrying"])
def test_a_failing_delivery_gives_up_its_key_and_runs_in_its_place(view, attempts):
    view.subscribe(ordered_by="key", retry=RetryPolicy(max_attempts=attempts))
    job(1), job(2, fails=True), job(3)
    drain(raise_errors=False)
    assert view.numbers() == [1]

    assert operations.rebuild("view", view.reset) == 3
    drain()

    assert view.numbers() == [1, 2, 3]


def test_a_failed_delivery_that_todays_filter_refuses_holds_back_no_history(view):
    refused = set()
    view.subscribe(ordered_by="key", retry=RetryPolicy(max_attempts=1), when=lambda d: d["n"] not in refused)
    job(1), job(2), job(3, fails=True)
    drain(raise_errors=False)
    refused.update([1, 3])

    operations.rebuild("view", view.reset)
    drain()

    assert view.numbers() == [2, 3]


def test_an_event_with_after_comes_where_it_came_and_never_early(view):
    view.subscribe(ordered_by="key")
    job(1), job(3, after="1 hour"), job(4, after="1 day"), job(2)
    drain(advance="2 hours")
    assert view.numbers() == [1, 2, 3]

    operations.rebuild("view", view.reset)
    drain()
    assert view.numbers() == [1, 2, 3]

    drain(advance="1 day")
    assert view.numbers(replayed=False) == [4]


def test_erased_and_cancelled_events_stay_out_and_discarded_ones_come_back(view, project):
    project.subscribe("other")
    operations.cancel(job("deadline from before", after="1 hour"))
    operations.cancel(job("only another's was cancelled"), "other")
    view.subscribe()
    operations.cancel(job("cancelled"), "view")
    operations.erase(job("erased"))
    operations.discard(job("discarded").deliveries.all())

    assert operations.rebuild("view") == 2
    drain(advance="2 hours")

    assert view.numbers() == ["only another's was cancelled", "discarded"]


def test_duplicates_become_one_run_as_they_do_live(view):
    view.subscribe(dedupe_by="key", ordered_by="key")
    for n in range(4):
        job(n), job(n + 10, key=2)
        if n % 2:
            drain()

    operations.rebuild("view", view.reset)
    drain()

    assert sorted(view.numbers()) == [3, 13]


def test_every_tenant_and_every_former_name_is_covered(view):
    view.subscribe(ordered_by="key", aliases=["old"])
    for n in range(6):
        job(n, tenant=[None, "acme", "bolt"][n % 3])
    drain()
    Delivery.objects.filter(event__data__n__in=[0, 4]).update(subscriber="old")

    assert operations.rebuild("OLD", view.reset) == 6
    drain()

    assert [view.numbers(tenant=one) for one in (None, "acme", "bolt")] == [[0, 3], [1, 4], [2, 5]]


def test_todays_targets_each_get_the_history_in_order(view):
    followers = ["ada", "bob"]
    job(1)
    view.subscribe(ordered_by="key", targets=lambda data: followers)
    job(2)
    drain()
    followers[1] = "cy"

    for _ in range(2):
        assert operations.rebuild("view", view.reset) == 2
        drain()
        assert [view.numbers(target=one, replayed=True) for one in ("ada", "bob", "cy")] == [
            [1, 2],
            [],
            [1, 2],
        ]


def test_a_sequential_subscriber_still_waits_for_the_one_before_it(view, project):
    project.subscribe("first", sequential=True, retry=RetryPolicy(max_attempts=1))
    view.subscribe(sequential=True)
    job(1), publish("job", {"n": 2, "do": "fail"})
    drain(raise_errors=False)

    operations.rebuild("view", view.reset)
    drain()
    assert view.numbers() == [1]

    operations.discard(Delivery.objects.filter(status="failed"))
    drain()
    assert view.numbers() == [1, 2]


def test_in_eager_mode_the_read_model_is_full_when_the_rebuild_returns(view, settings):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    view.subscribe(ordered_by="key")
    job(1), job(2)

    operations.rebuild("view", lambda: (job(3), view.reset()))

    assert view.numbers() == [1, 2, 3]
