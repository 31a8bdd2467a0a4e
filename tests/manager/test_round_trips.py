"""The manager's speed comes from few statements. These count them, and keep their shortcuts honest."""

import time

import pytest
from django.db import connection, transaction

from django_domain_events import clocks, operations, publish, publish_group
from django_domain_events.backends import database, notifications
from django_domain_events.models import Delivery


def do_nothing(data):
    pass


@pytest.mark.parametrize("options", [{}, {"ordered_by": "n"}], ids=["plain", "ordered"])
def test_quick_deliveries_share_their_acknowledgements(project, options):
    project.subscribe("quick", handler=do_nothing, **options)
    publish_group("job", [{"n": n} for n in range(3000)], pace=False)

    project.once()

    assert project.statuses() == {"succeeded": 3000}
    # Rows that one statement has acknowledged have the same time.
    assert Delivery.objects.values("finished_at").distinct().count() < 100


@pytest.mark.only_on("postgresql")
def test_a_notification_names_the_subscribers_whose_work_is_due_at_once(project, monkeypatch):
    monkeypatch.setattr(database(), "_quiet_until", {True: 0, False: 0})
    project.subscribe("mail")
    project.subscribe("reminder", delay="1 day")
    other = connection.copy()
    try:
        listener = notifications.listen(other)
        with transaction.atomic():
            publish("job", {})
        assert listener.wait(30) == ["mail"]

        # A delivery that commits late may be behind a manager's cursor.
        with transaction.atomic():
            publish("job", {})
            monkeypatch.setattr(clocks, "monotonic", lambda: time.monotonic() + 5)
        assert listener.wait(30) == []
    finally:
        other.close()


def test_a_notification_does_not_start_a_paused_subscriber(project):
    project.subscribe("mail")
    project.subscribe("witness")
    project.manager()
    for count in range(1, 6):
        operations.pause("mail")
        publish("job", {})
        project.wait_for(succeeded=2 * count - 1, pending=1)
        operations.resume("mail")
        project.wait_for(succeeded=2 * count)


@pytest.mark.parametrize("options", [{}, {"concurrency": 2}], ids=["plain", "limited"])
def test_a_pause_that_commits_with_the_event_holds_it(project, options):
    project.subscribe("mail", **options)
    project.subscribe("witness")
    project.manager()

    with transaction.atomic():
        publish("job", {})
        operations.pause("mail")

    project.wait_for(succeeded=1, pending=1)
    assert project.runs("mail") == []
