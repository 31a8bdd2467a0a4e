import pytest

from django_domain_events import Discard
from django_domain_events.models import Delivery
from django_domain_events.testing import assert_ignores, assert_subscribes, consume_event
from tests.targets.helpers import failing_for, targets
from tests.testapp.models import Note

BOTH = {"to": [1, 2, 1]}


def test_consume_event_runs_every_target_or_the_chosen_one(notified):
    calls = notified(failing_for("3"))
    assert consume_event("job", "job", BOTH) == "succeeded"
    assert consume_event("job", "job", BOTH, target=2) == "succeeded"
    assert targets(calls) == ["1", "2", "2"]
    with pytest.raises(AssertionError, match="'3' is not among its targets"):
        consume_event("job", "job", BOTH, target=3)
    with pytest.raises(ValueError, match="3 is down"):
        consume_event("job", "job", {"to": [1, 3, 2]})
    assert not Delivery.objects.exists()


def test_one_discarded_target_shows_in_the_result(notified):
    def discard_second(data, context):
        if context.target == "2":
            raise Discard

    notified(discard_second)
    assert consume_event("job", "job", BOTH) == "discarded"


def test_assert_subscribes_repeats_each_target(notified):
    notified(lambda data, context: Note.objects.get_or_create(text=context.target))
    assert_subscribes("job", "job", BOTH)
    assert Note.objects.count() == 2

    notified(lambda data, context: context.target == "2" and Note.objects.create(text=""), name="careless")
    with pytest.raises(AssertionError, match="not idempotent"):
        assert_subscribes("careless", "job", BOTH)


def test_assert_ignores_goes_by_the_targets(notified):
    notified(), notified(name="plain", targets=None)
    assert_ignores("job", "job", {"to": []})
    assert_ignores("job", "job", BOTH, target=3)
    with pytest.raises(AssertionError, match=r"goes to \['1', '2'\]"):
        assert_ignores("job", "job", BOTH)
    with pytest.raises(TypeError, match="has no `targets`"):
        assert_ignores("plain", "job", target=3)
