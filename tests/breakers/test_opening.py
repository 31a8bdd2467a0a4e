from collections import Counter

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import (
    CircuitBreaker,
    Discard,
    GiveUp,
    HandlerTimeout,
    Partition,
    RetryLater,
    RetryPolicy,
)
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.partitions import PartitionState, PartitionTurn
from tests.breakers.steps import attempts, backlog, run, statuses, wait
from tests.support import internals


@pytest.mark.parametrize("error", [ConnectionError, HandlerTimeout])
def test_it_opens_after_its_failures_and_then_nothing_starts(partner, changes, caplog, error):
    partner.subscribe()
    partner.error = lambda *_: error()
    backlog(5)

    run(minutes=29)

    assert attempts() == [1, 1, 1, 0, 0]
    assert (changes, caplog.text.count("The breaker of job has opened")) == ([("opened", "all")], 1)
    assert internals.due("job") == []
    assert not internals.claim("job").calls


def test_the_same_deliveries_failing_again_do_not_open_it(partner, changes):
    partner.subscribe()
    backlog(2)

    run(minutes=2.5)

    assert (attempts(), changes) == ([3, 3], [])


def test_a_success_between_failures_starts_the_count_again(partner, changes):
    partner.subscribe()
    partner.error = lambda data, _: data["n"] != 2 and ConnectionError()
    backlog(5)

    assert (run(), changes) == ({"retrying": 4, "succeeded": 1}, [])


@pytest.mark.parametrize("error", [Discard(), GiveUp(), RetryLater("1 hour"), KeyError()], ids=repr)
def test_an_outcome_that_the_handler_chose_neither_counts_nor_starts_the_count_again(partner, changes, error):
    partner.subscribe(retry=RetryPolicy("1 hour", give_up_on=KeyError))
    partner.error = lambda data, _: error if data["n"] in (2, 3) else ConnectionError()
    backlog(6)

    run()

    assert (len(partner.calls), changes) == (5, [("opened", "all")])


def test_a_result_that_comes_after_its_lease_counts_for_nothing(partner, changes):
    partner.subscribe(breaker=CircuitBreaker(failures=1))
    backlog(1)
    late = internals.claim("job", token=1)
    wait(minutes=31)
    internals.claim("job", token=2)

    internals.run(late)

    assert (len(partner.calls), changes) == (1, [])


def test_a_success_that_is_stored_late_does_not_undo_later_failures(partner, changes):
    partner.subscribe()
    partner.error = lambda data, _: data["n"] and ConnectionError()
    backlog(5)
    early = internals.claim("job", token=1)
    completer = internals.completer_of(early)
    completer.add(early, internals.run_unstored(early, early.calls[0]))
    internals.run(internals.claim("job", calls=2))

    completer.finish()
    run()

    assert (attempts(), changes) == ([1, 1, 1, 1, 0], [("opened", "all")])


def test_the_calls_that_were_claimed_ahead_are_given_back(partner):
    partner.subscribe()
    backlog(6)

    internals.run(internals.claim("job", calls=6))

    assert (attempts(), statuses()) == ([1, 1, 1, 0, 0, 0], {"retrying", "pending"})


def test_one_partitions_failures_give_back_no_calls_of_another(partner):
    partner.subscribe()
    partner.error = lambda _, context: context.tenant == "acme" and ConnectionError()
    backlog(4, "acme")
    backlog(5, "globex")

    assert Counter(result.outcome for result in internals.run(internals.claim("job", calls=20))) == {
        "retrying": 3,
        "released": 1,
        "succeeded": 5,
    }


def test_batches_open_it_in_an_outage_but_not_for_one_bad_event(partner, changes):
    partner.subscribe(batch=True, group_size=4)
    partner.error = lambda data, _: data["n"] == 0 and ValueError()
    backlog(4)
    assert (run(), changes) == ({"retrying": 1, "succeeded": 3}, [])

    partner.error, partner.calls = lambda *_: ConnectionError(), []
    backlog(12)
    run()
    assert changes == [("opened", "all")]
    assert len(partner.calls) < 6


def test_one_partitions_failures_do_not_open_the_subscribers_while_another_has_work(partner, changes):
    partner.subscribe()
    backlog(1, "globex")
    slow = internals.claim("job", token=1)
    backlog(4, "acme")
    assert (run(), changes) == ({"retrying": 4}, [])

    internals.run(slow)

    assert changes == [("opened", "all")]


@pytest.mark.parametrize(("rate", "opens"), [("4/minute", False), ("4/day", True)])
def test_a_partition_has_work_if_its_rate_lets_it_go_on_within_the_cooldown(partner, changes, rate, opens):
    partner.subscribe(partition=Partition(rate=rate), breaker=CircuitBreaker(3, "30 minutes"))
    partner.error = lambda _, context: context.tenant == "acme" and ConnectionError()
    backlog(5, "globex")
    assert run() == {"succeeded": 4}

    backlog(3, "acme")

    assert (run(), bool(changes)) == ({"retrying": 3}, opens)


def test_the_only_partition_with_work_opens_the_subscribers(partner, changes):
    partner.subscribe()
    backlog(4, "acme")

    assert (run(), changes) == ({"retrying": 3}, [("opened", "all")])


@pytest.mark.parametrize("down", ["acme", None])
def test_a_partitions_breaker_stops_only_that_partition_and_takes_it_out_of_the_turns(partner, changes, down):
    partner.subscribe(partition=Partition(breaker=CircuitBreaker(2, "30 minutes")))
    partner.error = lambda _, context: context.tenant == down and ConnectionError()
    backlog(4, down)
    backlog(3, "globex")

    assert run(minutes=29) == {"retrying": 2, "succeeded": 3}
    assert changes == [("opened", down)]
    assert (internals.due("job"), PartitionTurn.objects.count()) == ([], 0)

    partner.recover()
    assert run(minutes=2) == {"succeeded": 4}
    assert changes[1:] == [("probe", down)]


def test_successes_write_no_state(partner):
    partner.subscribe(breaker=True, partition=Partition(breaker=True))
    partner.recover()
    backlog(3, "acme")
    claim = internals.claim("job", calls=3)

    with CaptureQueriesContext(connection) as queries:
        internals.run(claim)

    assert not [each for each in queries if "subscriberstate" in each["sql"] and "UPDATE" in each["sql"]]
    assert (SubscriberState.objects.get().revision, PartitionState.objects.count()) == (0, 0)


def test_it_holds_in_eager_mode(partner, settings, django_capture_on_commit_callbacks):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    partner.subscribe()

    with django_capture_on_commit_callbacks(execute=True):
        backlog(5)

    assert attempts() == [1, 1, 1, 0, 0]
