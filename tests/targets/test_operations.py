import pytest

from django_domain_events import DomainEventsError, InvalidEvent, RetryPolicy, operations, publish
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain
from tests.support import internals
from tests.targets.helpers import failing_for, statuses, targets


def test_a_replay_expands_an_event_that_the_subscriber_never_got(notified):
    event = publish("job", {"to": ["a", "b"]})
    calls = notified()
    assert operations.replay(event, "job", target="a") == 1
    assert [operations.replay(event, "job"), operations.replay(event, "job")] == [1, 0]
    drain()
    assert targets(calls) == ["a", "b"]


def test_a_replay_again_resets_the_existing_targets_and_adds_none(notified):
    members = ["a", "b"]
    calls = notified(targets=lambda data: members if data else [])
    publish("job", {"n": 1}), publish("job")
    drain()
    keys = {context.delivery_key for context in calls}
    calls.clear()
    members[:] = ["b", "c"]

    assert operations.replay(Event.objects.all(), "job", again=True) == 1
    assert drain() == {"succeeded": 2}
    assert keys.isdisjoint(context.delivery_key for context in calls)
    assert targets(calls) == ["a", "b"]


def test_a_replay_to_one_target_gives_it_the_events_that_it_missed(notified):
    calls = notified(when=lambda data: data["n"] != 3, ordered_by="key")
    for n, to in enumerate([[1, 2], [1], [], [2]]):
        publish("job", {"n": n, "key": 0, "to": to}, tenant="acme")
    drain()
    calls.clear()

    assert operations.replay(Event.objects.all(), "job", target=2) == 2
    assert operations.replay(Event.objects.all(), "job", target=2) == 0
    operations.pause("job", partition=2, tenant="acme")
    assert drain() == {}
    operations.resume("job", partition=2, tenant="acme")
    drain()
    assert operations.replay(Event.objects.all(), "job", again=True, target=2) == 3
    drain()
    assert [context.data["n"] for context in calls] == [1, 2, 0, 1, 2]
    assert set(targets(calls)) == {"2"}


def test_a_replay_refuses_a_target_that_cannot_be(notified):
    notified(), notified(name="plain", targets=None)
    with pytest.raises(DomainEventsError, match="has no `targets`"):
        operations.replay(Event.objects.all(), "plain", target="a")
    for bad in (None, ""):
        with pytest.raises(InvalidEvent, match="must not be"):
            operations.replay(Event.objects.all(), "job", target=bad)


def test_erasing_leaves_nothing_of_a_target_even_of_one_that_is_running(notified):
    calls = notified(failing_for("a@x"), retry=RetryPolicy(max_attempts=1))
    event = publish("job", {"to": ["a@x", "b@x", "c@x"]})
    internals.run(internals.claim("job"))
    internals.run(internals.claim("job"))
    running = internals.claim("job")
    hashes = set(Delivery.objects.exclude(target="").values_list("target_key", "partition_key"))

    operations.erase(event)
    internals.run(running)
    drain()

    assert len(calls) == 2
    assert Delivery.objects.filter(finished_at__isnull=False).count() == 4
    stored = str(list(Delivery.objects.values()))
    assert [each for each in ("@x", *(str(n) for pair in hashes for n in pair)) if each in stored] == []


def test_a_purge_deletes_many_targets_in_pieces_and_only_once_all_are_done(notified, monkeypatch):
    monkeypatch.setattr("django_domain_events.operations.purging._MOST_DELIVERIES", 3)
    notified(failing_for("3"), retry=RetryPolicy(max_attempts=1))
    publish("job", {"to": list(range(8))})
    drain(raise_errors=False)
    internals.pass_time(365 * 86400)
    assert operations.purge() == 0
    assert len(statuses()) == 9

    operations.discard(Delivery.objects.all())
    internals.pass_time(365 * 86400)
    assert operations.purge() == 1
    assert statuses() == {}
