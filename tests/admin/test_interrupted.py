"""Deliveries that are stored as running, but whose lease has expired."""

from io import StringIO

import pytest
from django.core.management import call_command

from django_domain_events import operations, publish, publish_group
from django_domain_events.models import Delivery
from tests.admin.helpers import APP, CHANGE, VIEW, press, staff, told, words
from tests.support.backdating import backdate


@pytest.mark.parametrize("script", ["", "fail"])
def test_discarding_an_interrupted_delivery_ends_it_whatever_its_worker_reports_later(project, start, script):
    project.subscribe("mail", ordered_by="key")
    first, _ = publish_group("job", [{"key": 1, "do": script}, {"key": 1}])
    finish = start("mail")
    operations.pause("mail")
    backdate(hours=1)
    client, url = staff(*VIEW, *CHANGE), f"{APP}/delivery/{first.deliveries.get().pk}/change/"

    question = press(client, client.get(url), "Discard")
    assert "running now" not in words(question)
    assert told(press(client, question, "Yes, discard")) == "1 delivery was discarded."
    assert project.statuses() == {"discarded": 1, "pending": 1}

    finish()
    assert project.statuses() == {"discarded": 1, "pending": 1}
    operations.resume("mail")
    assert project.run_due() == ["succeeded"]


def test_a_delivery_discarded_while_its_dead_worker_had_the_lease_can_be_discarded_again(project, start):
    project.subscribe("mail")
    delivery = publish("job", {}).deliveries.get()
    start("mail")
    Delivery.objects.update(subscriber="removed")
    client, url = staff(*VIEW, *CHANGE), f"{APP}/delivery/{delivery.pk}/change/"

    question = press(client, client.get(url), "Discard")
    assert "1 is running now. It may still succeed, but is never retried." in words(question)
    press(client, question, "Yes, discard", reason="Obsolete")
    assert project.statuses() == {"running": 1}

    backdate(hours=1)
    page = client.get(url)
    assert "when a manager next takes it, or when you discard it again." in words(page)
    press(client, press(client, page, "Discard"), "Yes, discard")
    assert project.statuses(last_error="Obsolete") == {"discarded": 1}


def test_a_delivery_discarded_after_its_message_was_lost_is_no_longer_enqueued(project, start):
    project.subscribe("mail")
    publish("job", {})
    start("mail")
    Delivery.objects.update(sends=1)
    backdate(hours=1)

    operations.discard(Delivery.objects.all())

    assert project.statuses(sends=0) == {"discarded": 1}


def test_the_list_command_says_which_running_deliveries_status_counts_as_due(project, start):
    def warning():
        call_command(
            "domain_events", "list", "--status=running", stdout=StringIO(), stderr=(err := StringIO())
        )
        return err.getvalue()

    project.subscribe("mail")
    delivery = publish("job", {}).deliveries.get()
    start("mail")
    assert warning() == ""
    backdate(hours=1)
    assert f"`status` counts them as due: {delivery.pk}" in warning()
