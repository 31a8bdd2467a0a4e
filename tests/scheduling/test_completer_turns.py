"""Whatever one subscriber's results need, those of the others are stored meanwhile."""

import threading
from collections import Counter
from contextlib import contextmanager

import pytest
from django.db import connection
from django.db.models import Q
from django.test.utils import CaptureQueriesContext

from django_domain_events import Discard, GiveUp, RetryLater, operations, publish_group
from django_domain_events.backends import database
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.manager.worker.announcer import Announcer
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.delivery import FailedAttempt
from django_domain_events.signals import delivery_failed
from tests.support import internals
from tests.support.refusing import refusing
from tests.support.threads import uncommitted
from tests.support.waiting import wait_until


@pytest.fixture
def announcer(clock):
    return Announcer(clock)


@pytest.fixture
def completer(clock, announcer):
    return Completer(database(), announce=announcer.announce, clock=clock)


@pytest.fixture
def ended(transactional_db, subscriber, completer, clock):
    """Gives the completer a claim of a subscriber's, with each call's result. `error` gets its number."""
    declared, tokens = set(), iter(range(1, 1000))

    def ended(name, calls, error=lambda number: None, **options):
        if name not in declared:
            subscriber(name, **options)
            declared.add(name)
        publish_group(name, [{"n": n} for n in range(calls)], pace=False)
        claim = internals.claim(name, calls=calls, token=next(tokens))
        claim.clock, claim.started = clock, clock.now
        completer.hold(claim)
        for number, call in enumerate(claim.calls):
            completer.add(claim, Attempt(claim, call).conclude(error(number)))
        return claim

    return ended


def statuses(name):
    return Counter(Delivery.objects.filter(subscriber=name).values_list("status", flat=True))


def statements_of(function):
    with CaptureQueriesContext(connection) as captured:
        function()
    return [query["sql"] for query in captured]


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [
        (lambda n: ValueError(f"no {n}"), "retrying", "ValueError: no {}"),
        (lambda n: GiveUp(f"no {n}"), "failed", "GiveUp: no {}"),
        (lambda n: RetryLater(100 + n), "retrying", ""),
        (lambda n: Discard(f"no {n}"), "discarded", "no {}"),
    ],
    ids=["retrying", "failed", "postponed", "discarded"],
)
def test_many_results_take_as_many_statements_as_two(ended, completer, error, status, text):
    ended("few", 2, error)
    for_two = len(statements_of(completer.step))
    ended("many", 150, error)

    assert len(statements_of(completer.step)) == for_two

    rows = Delivery.objects.filter(subscriber="many").order_by("id")
    assert [(row.status, row.last_error) for row in rows] == [(status, text.format(n)) for n in range(150)]
    assert len({row.due_at for row in rows}) > 100 or status != "retrying"


def test_so_do_those_of_many_small_claims(ended, completer):
    ended("few", 2, ValueError)
    for_one_claim = len(statements_of(completer.step))
    for _ in range(10):
        ended("many", 2, ValueError)

    assert len(statements_of(completer.step)) == for_one_claim
    assert statuses("many") == {"retrying": 20}


def test_so_do_cancelled_ones_and_the_trimming_of_their_history(ended, completer):
    def statements(name, calls):
        claim = ended(name, calls, ValueError)
        for [delivery] in claim.calls:
            delivery.attempts = 30
        FailedAttempt.objects.bulk_create(
            FailedAttempt(delivery=row, number=number, failed_at=row.first_due_at, seconds=0)
            for row in Delivery.objects.filter(subscriber=name)
            for number in (5, 11, 12)
        )
        operations.cancel(Event.objects.filter(name=name))
        return len(statements_of(completer.step))

    assert statements("few", 2) == statements("many", 100)
    assert statuses("many") == {"discarded": 100}
    assert Counter(FailedAttempt.objects.values_list("number", flat=True)) == {5: 102, 12: 102, 31: 102}


def test_a_step_stores_successes_first_and_then_one_piece_for_each_failing_subscriber(ended, completer):
    order = []
    completer.on_acknowledged = lambda claim: order.append(claim.subscriber.name)
    ended("broken", 300, lambda n: ValueError("🎁" * 5000))
    ended("flaky", 1, ValueError)
    ended("healthy", 1)

    largest = max(len(sql.encode()) for sql in statements_of(completer.step))

    assert order == ["healthy", "broken", "flaky"]
    assert 0 < statuses("broken")["retrying"] < 150
    assert largest < 4_000_000
    assert completer.unacknowledged_bytes() > 1_000_000
    while completer.step() == 0:
        pass
    assert (statuses("broken"), completer.unacknowledged_bytes()) == ({"retrying": 300}, 0)


@pytest.mark.parametrize(("others", "makes_way"), [(1, True), (0, False)])
def test_a_mass_failure_takes_a_quarter_of_the_time_while_others_have_results(
    ended, completer, clock, others, makes_way
):
    def take_a_tenth_of_a_second(claim):
        clock.now += 0.1

    completer.on_acknowledged = take_a_tenth_of_a_second
    ended("broken", 150, lambda n: ValueError("x" * 3000))
    for _ in range(others):
        ended("healthy", 1)
    completer.step()

    clock.now += 0.29
    completer.step()
    assert ("running" in statuses("broken")) == makes_way

    clock.now += 0.02
    completer.step()
    assert statuses("broken") == {"retrying": 150}


def test_a_subscriber_whose_results_are_slow_to_store_leaves_as_much_time_to_the_others(
    ended, completer, clock
):
    def take_time(claim):
        clock.now += 0.03 if claim.subscriber.name == "slow" else 0.001

    completer.on_acknowledged = take_time
    for name in ["slow"] * 30 + ["quick"] * 50:
        ended(name, 1)

    while "running" in statuses("quick"):
        completer.step()
    assert statuses("slow") == {"succeeded": 10, "running": 20}

    # With nobody else waiting, it goes on at once.
    completer.step()
    assert statuses("slow") == {"succeeded": 20, "running": 10}


def test_a_refused_text_is_searched_for_between_the_turns_of_others(ended, completer):
    with refusing(FailedAttempt, Q(error__contains="Ł")):
        ended("broken", 64, lambda n: GiveUp("Łódź" if n == 40 else "café"))
        ended("flaky", 1, ValueError)
        assert completer.step() == 0
        assert (statuses("broken"), statuses("flaky")) == ({"running": 64}, {"retrying": 1})

        while completer.step() == 0:
            pass

    errors = Counter(Delivery.objects.filter(subscriber="broken").values_list("last_error", flat=True))
    assert errors == {"GiveUp: café": 63, r"GiveUp: \u0141\xf3d\u017a": 1}


@contextmanager
def without_the_table_of_attempts():
    name = FailedAttempt._meta.db_table
    database().execute(f"ALTER TABLE {name} RENAME TO set_aside")
    try:
        yield
    finally:
        database().execute(f"ALTER TABLE set_aside RENAME TO {name}")


def test_results_whose_storing_keeps_raising_wait_alone(ended, completer, clock, caplog):
    ended("broken", 2, ValueError)
    with without_the_table_of_attempts():
        for _ in range(3):
            ended("healthy", 1)
            clock.now += 0.3
            completer.step()
        assert statements_of(completer.step) == []
    assert (statuses("broken"), statuses("healthy")) == ({"running": 2}, {"succeeded": 3})
    assert "Some results of broken cannot be stored" in caplog.text

    clock.now += 1
    while completer.step() == 0:
        pass

    assert statuses("broken") == {"retrying": 2}


@pytest.mark.only_on("postgresql", "mysql")
def test_results_wait_for_their_subscribers_lock_between_steps_and_not_for_ever(ended, completer, clock):
    ended("ordered", 1, ordered_by="n")
    with uncommitted(lambda: SubscriberState.objects.select_for_update().get(name="ordered")):
        completer.step()
        assert statuses("ordered") == {"running": 1}

        clock.now += 0.26
        completer.step()

    assert statuses("ordered") == {"succeeded": 1}


@pytest.mark.only_on("postgresql", "mysql")
def test_rows_that_stay_locked_are_tried_once_a_tick(ended, completer, clock):
    [[delivery]] = ended("mail", 1, ValueError).calls
    with uncommitted(lambda: Delivery.objects.select_for_update().get(id=delivery.id)):
        assert completer.step() > 0
        assert statements_of(completer.step) == []

    clock.now += 0.06
    completer.step()

    assert statuses("mail") == {"retrying": 1}


class TestAnnouncing:
    @pytest.fixture
    def receiver(self, announcer):
        """Hangs at the failures of "broken" until it is let go."""

        class Receiver:
            go_on, heard = threading.Event(), []

            def __call__(self, context, error, **_):
                if context.subscriber == "broken":
                    self.go_on.wait(60)
                self.heard.append((context.subscriber, error.args[0]))

        delivery_failed.connect(receiver := Receiver())
        yield receiver
        receiver.go_on.set()
        wait_until(announcer.is_idle)
        delivery_failed.disconnect(receiver)

    def test_a_slow_receiver_slows_only_that_subscriber_and_misses_nothing(self, ended, completer, receiver):
        broken = ended("broken", 120, GiveUp).subscriber
        flaky = ended("flaky", 1, GiveUp).subscriber
        completer.step()

        wait_until(lambda: receiver.heard == [("flaky", 0)])
        assert statuses("broken") == {"failed": 120}
        assert (completer.unacknowledged(broken), completer.unacknowledged(flaky)) == (70, 0)
        receiver.go_on.set()
        wait_until(lambda: completer.step() and len(receiver.heard) == 121)
        assert sorted(receiver.heard[1:]) == [("broken", n) for n in range(120)]
        assert (completer.unacknowledged(), completer.unacknowledged_bytes()) == (0, 0)

    @pytest.mark.parametrize("closes", [False, True], ids=["after ten seconds", "at the end"])
    def test_one_that_hangs_is_given_up_on(self, ended, completer, receiver, clock, caplog, closes):
        ended("broken", 120, GiveUp)
        completer.step()

        if closes:
            completer.close()
        else:
            clock.now += 10.1
        completer.step()

        assert completer.unacknowledged() == 0
        assert "failures of broken are stored without" in caplog.text
