from django_domain_events import Continue, RetryPolicy, operations, publish, publish_group, subscribe
from django_domain_events.models import Event
from django_domain_events.testing import drain


def test_steps_start_again_also_for_a_delivery_that_is_halfway(project):
    seen = []

    @subscribe("job", name="view", ordered_by=lambda data: "all")
    def view(data, context):
        seen.append((data["n"], context.checkpoint))
        return None if context.checkpoint else Continue("halfway", after=data["pause"])

    publish("job", {"n": 1, "pause": None}), publish("job", {"n": 2, "pause": "1 hour"})
    drain()
    first_time = list(seen)

    operations.rebuild(view, seen.clear)
    drain()

    assert seen == first_time == [(1, None), (1, "halfway"), (2, None)]


def test_a_group_fires_once_whether_it_was_done_or_not(view):
    view.subscribe(targets=lambda data: ["a"])
    publish_group("job", [{"n": 1}], then=("done", {"group": 1}))
    publish_group("job", [{"n": 2}], after="1 hour", then=("done", {"group": 2}))
    fired = Event.objects.filter(name="done").order_by("id").values_list("data__group", flat=True)
    drain()

    operations.rebuild("view", view.reset)
    drain()
    assert list(fired.all()) == [1]

    drain(advance="1 hour")
    assert list(fired.all()) == [1, 2]
    assert view.numbers() == [1, 2]


def test_a_backfill_adds_nothing_twice_and_its_cancelled_deadline_stays_cancelled(view):
    publish("job", {"n": 1, "key": 1}), publish("job", {"n": 2, "key": 1})
    deadline = publish("job", {"n": "deadline", "key": 1}, after="1 hour")
    view.subscribe(ordered_by="key", backfill="all")
    operations.cancel(deadline)
    publish("job", {"n": 3, "key": 1})

    assert operations.rebuild("view", view.reset) == 3
    drain(advance="2 hours")

    assert view.numbers() == [1, 2, 3]


def test_what_on_failure_has_discarded_is_tried_again(view):
    view.subscribe(retry=RetryPolicy(max_attempts=1), on_failure="discard")
    publish("job", {"n": 1, "fails": True})
    drain(raise_errors=False)

    operations.rebuild("view", view.reset)
    drain()

    assert view.numbers(replayed=True) == [1]
