from django_domain_events import operations, publish, subscribe
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import consume_event, drain
from tests.support import internals


def test_a_handler_can_tell_a_replay_from_a_live_event(project):
    seen = []
    publish("job", {"n": 1})
    subscribe("job", name="view", batch=True)(
        lambda events, contexts: seen.extend(
            (e["n"], c.replayed) for e, c in zip(events, contexts, strict=True)
        )
    )
    publish("job", {"n": 2})
    operations.replay(Event.objects.all(), "view")
    drain()
    operations.replay(Event.objects.all(), "view", again=True)
    drain()

    assert sorted(seen) == [(1, True), (1, True), (2, False), (2, True)]


def test_an_async_handler_in_a_remote_worker_can_tell_too(project):
    seen = []
    publish("job", {})

    @subscribe("job", name="view")
    async def view(data, context):
        seen.append(context.replayed)

    operations.replay(Event.objects.all(), view)
    internals.run_remotely(internals.claim("view", remote=True))

    assert seen == [True]


def test_a_retry_is_no_replay(project):
    seen = []
    subscribe("job", name="view")(lambda data, context: seen.append(context.replayed))
    publish("job", {})
    operations.discard(Delivery.objects.all())
    operations.retry(Delivery.objects.all())
    drain()

    assert seen == [False]


def test_the_targets_of_a_replayed_event_are_replayed(project):
    seen = []
    publish("job", {"n": 1})
    subscribe("job", name="view", targets=lambda data: ["a"])(
        lambda data, context: seen.append((data["n"], context.replayed))
    )
    publish("job", {"n": 2})
    operations.replay(Event.objects.all(), "view")
    drain()
    assert sorted(seen) == [(1, True), (2, False)]

    operations.replay(Event.objects.all(), "view", again=True)
    drain()
    assert sorted(seen[2:]) == [(1, True), (2, True)]


def test_a_test_can_hand_a_subscriber_a_replayed_event(project):
    seen = []
    subscribe("job", name="view")(lambda data, context: seen.append(context.replayed))

    consume_event("view", "job", {})
    consume_event("view", "job", {}, replayed=True)

    assert seen == [False, True]
