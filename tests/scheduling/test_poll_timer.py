"""How often a worker polls where the database does not notify."""

from itertools import pairwise

import pytest
from django.db import connection

from django_domain_events import publish
from django_domain_events.backends import database
from django_domain_events.manager.worker.listener import NotificationListener


@pytest.fixture
def waits_after_an_event(subscriber, start_worker, clock):
    """Returns the wait between each two polls, with the time from the event to the first of the two."""

    def waits_after_an_event(*, has_notifications=False, poll_takes=0, seconds=13, **options):
        subscriber("mail")
        worker, polled_at = start_worker(**options), []
        worker.dispatcher.polls.has_notifications = has_notifications
        publish("mail", {})
        worker.run(0.01, mail=0.001)
        started = clock.now

        def record(execute, *arguments):
            if "domain_events_storedschedule" in arguments[0]:
                polled_at.append(clock.now - started)
                clock.now += poll_takes
            return execute(*arguments)

        with connection.execute_wrapper(record):
            worker.run(seconds)
        return [(first, second - first) for first, second in pairwise(polled_at)]

    return waits_after_an_event


def test_polls_are_quick_after_work_and_slow_down_to_the_poll_interval(waits_after_an_event):
    waits = waits_after_an_event(seconds=15)

    assert max(wait for at, wait in waits if at < 1) < 0.03
    assert max(wait for at, wait in waits if at < 4) < 0.09
    assert [wait for at, wait in waits if at > 12] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("options", "shortest"),
    [({"has_notifications": True}, 0.25), ({"poll_interval": 10}, 0.2), ({"poll_takes": 0.01}, 0.1)],
)
def test_notifications_a_long_poll_interval_and_slow_polls_each_space_them_out(
    waits_after_an_event, options, shortest
):
    waits = waits_after_an_event(seconds=2, **options)

    # It takes three polls to learn that they are slow.
    assert min(wait for _, wait in waits[2:]) > shortest * 0.99


def test_one_slow_poll_leaves_no_long_gap(waits_after_an_event):
    (_, first_wait), *_ = waits_after_an_event(seconds=1, poll_takes=0.02)

    assert first_wait < 0.05


@pytest.mark.only_on("mysql")
def test_a_listener_that_cannot_listen_says_so(subscriber, start_worker):
    dispatcher = start_worker().dispatcher

    NotificationListener(database(), dispatcher).step()

    assert not dispatcher.polls.has_notifications
