import re
import time

from django_domain_events import operations, publish, publish_group, schedule
from django_domain_events.backends import database
from django_domain_events.models import Delivery, Event
from django_domain_events.models.bookkeeping import ScheduleState
from tests.admin.helpers import APP, add_manager, press, told, words
from tests.support.backdating import backdate

OVERVIEW = f"{APP}/overview/"


def test_it_warns_when_no_manager_is_alive_or_work_is_overdue(local, operator):
    add_manager("mail", host="old-host", seconds_left=-1)
    page = words(operator.get(OVERVIEW))
    assert "No event manager is alive" in page
    assert "old-host:4120 Lost" in page
    assert "healthy" not in page

    add_manager("mail")
    publish("job", {})
    assert "The manager is healthy." in words(operator.get(OVERVIEW))

    backdate(minutes=10)
    page = words(operator.get(OVERVIEW))
    assert "Work is overdue for mail." in page
    assert "mail Overdue 1 10 minutes" in page
    assert "healthy" not in page


def test_it_says_who_waits_and_for_what_and_is_not_green_beside_a_stalled_manager(local, operator):
    add_manager("mail", stalled=["completer"], quarantined=["mail"])
    assert "Waits for" not in words(operator.get(OVERVIEW))
    publish("job", {})
    backdate(minutes=2)

    page = words(operator.get(OVERVIEW))

    assert "mail its manager, which is making no progress 2 minutes" in page
    assert "mail Quarantined" in page
    assert "worker-1:4120 Stalled" in page
    assert "healthy" not in page


def test_it_points_to_the_causes_while_deliveries_are_only_retrying(local, operator):
    add_manager("mail")
    assert "See the causes" not in words(operator.get(OVERVIEW))
    publish_group("job", [{"do": "fail"}] * 2)
    local.run_due()
    assert "2 deliveries are retrying. See the causes" in words(operator.get(OVERVIEW))


def test_charts_and_averages_cover_the_last_hour_or_day(local, operator):
    local.subscribe("books", aliases=["ledger"])
    now = int(time.time())
    minute, hour = now // 60 * 60, now // 3600 * 3600
    database().add_stats(
        [
            (60, minute, "books", 900, 60, 0, 40, 0, 0, 50, 1000, 2000),
            (60, minute - 600, "ledger", 1000, 0, 0, 0, 0, 0, 350, 1000, 4000),
            (60, minute - 7200, "books", 77777, 0, 0, 0, 0, 0, 0, 0, 0),
            (3600, hour - 7200, "books", 50000, 7, 0, 0, 0, 0, 0, 0, 0),
        ]
    )
    page = operator.get(OVERVIEW)
    for text in (
        "1,900 succeeded",
        "100 failed attempts",
        "3.0 s on average",
        "books 0 \N{EN DASH} 0 0 0 1,900 200 ms",
    ):
        assert text in words(page)
    heights = re.findall(r'class="de-bar"[^>]*height="([\d.]+)"', page.text)
    assert len(heights) == 3 * 60
    assert [height for height in heights[:60] if float(height)] == ["100.0", "90.0"]
    assert "Throughput 50,000 succeeded" in words(operator.get(OVERVIEW, {"period": "day"}))


def test_a_subscriber_is_paused_and_resumed(local, operator):
    publish("job", {})
    page = operator.get(OVERVIEW)
    assert (
        told(press(operator, page, "Pause"))
        == "The subscriber mail is paused. Its deliveries wait until you resume it."
    )
    assert told(press(operator, page, "Pause", key="")) == "The subscriber mail was paused already."
    assert local.run_due() == []
    assert "1 subscriber is paused: mail" in words(operator.get(OVERVIEW))
    assert "is paused" in words(operator.get(f"{APP}/delivery/{Delivery.objects.get().pk}/change/"))
    assert "Did you mean 'mail'?" in told(press(operator, page, "Pause", subscriber="mial"))

    press(operator, operator.get(OVERVIEW), "Resume")
    assert local.run_due() == ["succeeded"]


def test_publish_now_adds_a_tick_and_leaves_the_schedule_alone(local, operator):
    schedule("0 3 * * *", "job", {"n": "report"}, name="nightly", timezone="Europe/Berlin")
    ScheduleState.objects.create(name="nightly", timing="", covered_until=5, last_tick=time.time() - 7300)
    page = operator.get(OVERVIEW)
    assert "0 3 * * * Europe/Berlin 2 hours ago in " in words(page)

    assert told(press(operator, page, "Publish now", schedule="gone")) == "There is no schedule named “gone”."
    press(operator, page, "Publish now")
    local.run_due()
    assert [run.n for run in local.runs()] == ["report"]
    assert Event.objects.get().scheduled_for
    assert ScheduleState.objects.get().covered_until == 5


def test_deliveries_of_a_removed_subscriber_are_shown_everywhere_and_can_be_discarded(local, operator):
    add_manager("mail")
    [event, *_] = publish_group("job", [{"do": "give_up"}, {"do": "fail"}, {}])
    local.run_due()
    publish("job", {})
    Delivery.objects.update(subscriber="removed")
    operations.pause("removed")

    page = operator.get(OVERVIEW)
    assert (
        "removed It is not in this code. If it was renamed, add this name to its aliases. 2 waiting"
        in words(page)
    )
    for path in ("failures/", "delivery/?subscriber=removed", f"event/{event.pk}/change/"):
        assert "removed" in words(operator.get(f"{APP}/{path}"))
    assert "not in the code" in words(operator.get(f"{APP}/delivery/{event.deliveries.get().pk}/change/"))

    press(operator, press(operator, page, "Discard all"), "Yes, discard")
    assert local.statuses() == {"discarded": 2, "failed": 1, "succeeded": 1}
