from contextlib import contextmanager
from decimal import Decimal

import pytest
from django.utils import timezone

from django_domain_events import (
    CircuitBreaker,
    Continue,
    InvalidDuration,
    InvalidEvent,
    RetryPolicy,
    operations,
    publish,
    publish_group,
    subscribe,
)
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.testing import assert_subscribes, consume_event, drain
from tests.support import internals
from tests.testapp.models import Note

both_kinds = pytest.mark.parametrize("atomic", [False, True])


def count(data, context):
    """Writes one note in each step."""
    step = context.checkpoint or 0
    Note.objects.create(text=f"{data.get('n', '')}{context.target}{step}")
    if step + 1 < data["steps"]:
        return Continue(step + 1, progress=(step + 1) / data["steps"], after=data.get("after"))
    return None


def notes():
    return " ".join(Note.objects.order_by("id").values_list("text", flat=True))


def run_one_step():
    return internals.run(internals.claim("work"))[0].outcome


@both_kinds
def test_each_step_gets_the_last_checkpoint_and_its_own_key_and_uses_no_attempt(scratch, atomic):
    seen = []

    @subscribe("job", name="work", atomic=atomic, retry=RetryPolicy(max_attempts=1))
    def work(data, context):
        seen.append((context.checkpoint, context.attempt, context.delivery_key))
        return [Continue({"é": [1e16, 2**63 - 1]}), Continue(None), Continue(0), None][len(seen) - 1]

    publish("job", {})

    assert drain() == {"continued": 3, "succeeded": 1}
    assert [one[:2] for one in seen] == [(None, 1), ({"é": [1e16, 2**63 - 1]}, 1), (None, 1), (0, 1)]
    assert len({key for _, _, key in seen}) == 4
    assert Delivery.objects.get().attempts == 1


def test_an_async_handler_continues_inside_its_middleware(scratch, settings):
    settings.DOMAIN_EVENTS = {"HANDLER_MIDDLEWARE": [f"{__name__}.note_checkpoint"]}

    @subscribe("job", name="work")
    async def work(data, context):
        return None if context.checkpoint else Continue("next")

    publish("job", {})
    drain()

    assert checkpoints == [None, "next"]


checkpoints = []


@contextmanager
def note_checkpoint(context):
    checkpoints.append(context.checkpoint)
    yield


@pytest.fixture
def few_runs(monkeypatch):
    """The helpers' real limit would take a second to reach."""
    monkeypatch.setattr("django_domain_events.testing.draining._MOST_RUNS_WITHOUT_ADVANCE", 5)


def test_a_long_export_meets_no_limit_on_chains_or_runs(scratch, few_runs):
    @subscribe("job", name="work")
    def export(data, context):
        page = context.checkpoint or 0
        if page % 10 == 0:
            publish("page.done", {})
        return Continue(page + 1) if page < 20 else None

    publish("job", {})

    assert drain() == {"continued": 20, "succeeded": 1}


@both_kinds
def test_each_step_has_a_fresh_retry_policy_and_a_retry_resumes_it(scratch, atomic):
    runs = []

    @subscribe("job", name="work", atomic=atomic, retry=RetryPolicy.fixed(0, max_attempts=2))
    def work(data, context):
        runs.append((context.checkpoint, context.delivery_key))
        result = count(data, context)
        assert len(runs) in (2, 4, 7)
        return result

    publish("job", {"steps": 3})
    assert drain(raise_errors=False) == {"retrying": 3, "continued": 2, "failed": 1}
    operations.retry(Delivery.objects.all())
    drain()

    assert [checkpoint for checkpoint, _ in runs] == [None, None, 1, 1, 2, 2, 2]
    assert len(set(runs)) == 3
    assert notes() == ("0 1 2" if atomic else "0 0 1 1 2 2 2")


@both_kinds
def test_a_step_whose_lease_was_taken_over_stores_no_checkpoint(scratch, atomic):
    subscribe("job", name="work", atomic=atomic)(count)
    publish("job", {"steps": 2})
    claim = internals.claim("work")
    Delivery.objects.update(token=99)

    assert internals.run(claim) == []
    assert Delivery.objects.get().checkpoint is None
    assert notes() == ("" if atomic else "0")


@both_kinds
def test_a_discard_lets_the_running_step_end_and_a_retry_goes_on_after_it(scratch, atomic):
    subscribe("job", name="work", atomic=atomic, ordered_by="key")(count)
    publish("job", {"key": 1, "n": "a", "steps": 3, "after": "1 hour"})
    publish("job", {"key": 1, "n": "b", "steps": 1})
    claim = internals.claim("work", calls=2)
    first = Delivery.objects.filter(event__data__n="a")
    operations.discard(first, "Enough.")

    assert internals.run(claim)[0].outcome == "discarded"
    drain(advance="3 hours")
    assert (notes(), first.get().last_error) == ("a0 b0", "Enough.")

    operations.retry(first)
    drain(advance="3 hours")
    assert notes() == "a0 b0 a1 a2"


@both_kinds
@pytest.mark.parametrize("is_running", [False, True])
def test_an_erase_blanks_the_checkpoint_for_good(scratch, atomic, is_running):
    subscribe("job", name="work", atomic=atomic)(count)
    publish("job", {"steps": 9})
    run_one_step()
    claim = internals.claim("work") if is_running else None

    operations.erase(Event.objects.all())
    if claim:
        internals.run(claim)

    assert list(Delivery.objects.values_list("status", "checkpoint")) == [("discarded", None)]


def test_a_pause_takes_effect_between_steps_and_a_replay_starts_again(scratch):
    subscribe("job", name="work")(count)
    publish("job", {"steps": 2})
    run_one_step()
    operations.pause("work")
    assert drain() == {}

    operations.resume("work")
    drain()
    operations.replay(Event.objects.all(), "work", again=True)
    drain()
    assert notes() == "0 1 0 1"


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({}, "a0 b0 a1 b1"),
        ({"partition": "n", "concurrency": 1}, "a0 b0 a1 b1"),
        ({"ordered_by": "steps"}, "a0 a1 b0 b1"),
        ({"ordered_by": "steps", "atomic": True, "targets": lambda data: ["-"]}, "a-0 a-1 b-0 b-1"),
    ],
)
def test_others_get_their_turn_between_steps_unless_they_share_the_key(scratch, options, order):
    subscribe("job", name="work", **options)(count)
    publish("job", {"n": "a", "steps": 2, "after": "1 minute"})
    publish("job", {"n": "b", "steps": 2, "after": "2 minutes"})

    drain(advance="1 hour")

    assert notes() == order


def test_the_next_of_a_sequence_waits_for_the_last_step(scratch):
    subscribe("job", name="work", sequential=True)(count)
    subscribe("job", name="tell", sequential=True)(lambda data: Note.objects.create(text="told"))
    publish("job", {"steps": 3})
    drain()

    assert notes() == "0 1 2 told"


def test_deduplication_never_replaces_a_delivery_that_has_a_checkpoint(scratch):
    subscribe("job", name="work", dedupe_by="steps", ordered_by="steps")(count)
    publish("job", {"n": "a", "steps": 2})
    run_one_step()
    publish("job", {"n": "b", "steps": 2})
    publish("job", {"n": "c", "steps": 2})
    drain()

    assert notes() == "a0 a1 c0 c1"


def test_each_step_counts_towards_the_rate(scratch):
    subscribe("job", name="work", rate="2/hour")(count)
    publish("job", {"steps": 3})

    assert drain() == {"continued": 2}
    assert drain(advance="61 minutes") == {"succeeded": 1}


@both_kinds
def test_a_step_closes_a_breaker(scratch, atomic):
    subscribe("job", name="work", atomic=atomic, breaker=CircuitBreaker(failures=1))(count)
    publish("job", {})
    drain(raise_errors=False)
    publish("job", {"steps": 2, "after": "1 day"})
    assert SubscriberState.objects.get().breaker_open_until

    internals.pass_time(31)

    assert run_one_step() == "continued"
    assert SubscriberState.objects.get().breaker_open_until is None


def test_a_groups_event_waits_for_the_last_step_and_counts_what_on_failure_discards(scratch):
    subscribe(
        "job",
        name="work",
        atomic=True,
        retry=RetryPolicy(max_attempts=1),
        on_failure=lambda data, error: ("job.failed", {}),
    )(count)
    subscribe("done", name="tell")(lambda data, context: seen.append((notes(), context.group_counts)))
    seen = []
    publish_group("job", [{"steps": 3}, {}], then=("done", {}))

    drain(raise_errors=False)

    assert seen == [("0 1 2", {"succeeded": 1, "discarded": 1, "failed": 0})]


def test_eager_mode_runs_every_step(project, settings):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    subscribe("job", name="work", atomic=True)(count)

    publish("job", {"steps": 3})

    assert notes() == "0 1 2"


@both_kinds
def test_consume_event_runs_every_step_at_once(scratch, atomic):
    subscribe("job", name="work", atomic=atomic)(count)

    assert consume_event("work", "job", {"steps": 3, "after": "1 day"}) == "succeeded"
    assert notes() == "0 1 2"


def test_assert_subscribes_repeats_the_steps(scratch):
    subscribe("job", name="atomic", atomic=True)(count)
    subscribe("job", name="plain")(count)

    assert_subscribes("atomic", "job", {"steps": 2})
    assert notes() == "0 1"
    with pytest.raises(AssertionError, match="not idempotent"):
        assert_subscribes("plain", "job", {"steps": 2})


def test_a_test_fails_when_the_steps_get_no_further(scratch, few_runs):
    subscribe("job", name="work")(lambda data: Continue(7))

    with pytest.raises(AssertionError, match="with the same checkpoint"):
        consume_event("work", "job", {})


def test_a_batch_handler_that_continues_fails_with_the_reason(scratch):
    subscribe("job", name="work", batch=True)(lambda batch: Continue(1))
    publish("job", {})
    publish("job", {})

    assert drain(raise_errors=False) == {"failed": 2}
    assert "A batch handler cannot return Continue" in Delivery.objects.first().last_error


def test_returning_the_class_is_no_success(scratch):
    subscribe("job", name="work")(lambda data: Continue)

    with pytest.raises(Exception, match=r"Return Continue\(checkpoint\)"):
        consume_event("work", "job", {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{"last": object()}], "checkpoint.last"),
        ([float("nan")], "checkpoint"),
        (["\x00"], "NUL"),
        (["x" * (16 * 1024 - 1)], "over 16,384 bytes"),
        ([["x" * 1000] * 10**6], "over 16,384 bytes"),
        *(([1, bad], "progress must be a number from 0 to 1") for bad in ("50%", True, -1, float("nan"))),
    ],
)
def test_a_bad_checkpoint_or_progress_is_refused_where_it_is_given(arguments, message):
    with pytest.raises(InvalidEvent, match=message):
        Continue(*arguments)


def test_the_limits_themselves_are_accepted():
    assert Continue("x" * (16 * 1024 - 2), 1.02, timezone.now()).progress == 1
    assert Continue(1, Decimal("0.5")).progress == 0.5
    with pytest.raises(InvalidDuration):
        Continue(1, after="soon")
