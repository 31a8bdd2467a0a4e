import re
import socket
from datetime import UTC, datetime, timedelta
from io import StringIO

import pytest
from django.core.management import CommandError
from django.utils import timezone

from django_domain_events import declare_event, operations, publish, publish_group, schedule
from django_domain_events.management.filters import read_time
from django_domain_events.models import Delivery, Event
from tests.management.domain_events import run, run_json
from tests.operations.states import add_manager, make_late


def test_status_is_an_aligned_table_for_people_and_json_for_scripts(project):
    project.subscribe("mail")
    project.subscribe("注文", "other")
    schedule("0 3 * * *", "report.due")
    add_manager("mail")
    publish_group("job", [{}] * 3)
    operations.pause("mail")

    text, data = run("status --no-color"), run_json("status")

    assert text.startswith("Healthy: 1 manager is alive")
    assert re.search(r"^NAME  BACKLOG .*\nmail        3 .* paused\n注文        0 ", text, re.MULTILINE)
    assert re.search(r"web-1 +41 +alive", text)
    assert re.search(r"report\.due +0 3 \* \* \* +(UTC|America/Chicago) +- +\S+ 03:00:00 (UTC|C[DS]T)", text)
    assert data["healthy"]
    assert {"name": "mail", "backlog": 3, "paused": True, "capped": []}.items() <= data["subscribers"][
        0
    ].items()


def test_check_fails_without_a_manager_or_with_overdue_work(project):
    project.subscribe("mail")
    assert "No event manager is alive" in run("status")
    with pytest.raises(CommandError, match="No event manager is alive"):
        run("status --check")

    add_manager("mail")
    publish("job")
    assert run("status --check") == "Healthy: 1 manager is alive, and no work is overdue.\n"

    make_late()
    out = StringIO()
    with pytest.raises(CommandError, match=r"overdue for mail\. .* 10 minutes"):
        run("status --check --json", stdout=out)
    assert '"healthy": false' in out.getvalue()
    assert "Healthy" in run("status --check --overdue-after '1 Hour'")


def test_a_probe_of_this_host_ignores_other_hosts_and_backlogs(project):
    project.subscribe("mail")
    publish("job")
    make_late()
    add_manager("mail", host="elsewhere")
    add_manager("mail", host=socket.gethostname(), alive=False)
    with pytest.raises(CommandError, match="No event manager is alive on"):
        run("status --check --this-host")

    add_manager("mail", host=socket.gethostname())
    assert run_json("status --check --this-host")["healthy"]


@pytest.mark.parametrize("flags", ["", "--this-host", "--this-host --unless-database-down"])
def test_a_manager_that_makes_no_progress_fails_the_check_although_its_heartbeat_is_current(project, flags):
    add_manager("mail", host=socket.gethostname(), stalled=["dispatcher"])

    with pytest.raises(CommandError, match="making no progress"):
        run(f"status --check {flags}")
    assert re.search(" 41 +stalled ", run(f"status --no-color {flags}"))
    assert run_json(f"status {flags}")["managers"][0]["stalled"] is True


def test_a_liveness_probe_passes_while_the_database_cannot_be_used(project):
    unusable = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(project.folder / "missing" / "db")}
    project.settings["DATABASES"] = {"default": unusable}

    probe = project.command("domain_events", "status", "--check", "--this-host", "--unless-database-down")

    assert probe.wait() == 0, probe.output
    assert "restarting the manager would not help" in probe.output
    with pytest.raises(CommandError, match="Add --this-host"):
        run("status --check --unless-database-down")


def test_status_says_which_subscribers_wait_and_for_what(project):
    for name in ("crowded", "crashed", "fine"):
        project.subscribe(name, name)
        publish(name)
    make_late(1, subscriber__in=["crowded", "crashed"])
    Delivery.objects.filter(subscriber="crashed").update(suspect=True)
    Delivery.objects.filter(subscriber="fine").delete()
    add_manager("crowded", "crashed", "fine", waits={"crowded": "thread"}, quarantined=["crashed"])

    text, data = run("status --no-color"), run_json("status")

    assert re.search(r"^crowded +a thread or an async slot", text, re.MULTILINE)
    assert re.search(r"^crashed +a worker in which its suspects can run alone", text, re.MULTILINE)
    assert re.search(r"^crashed .* quarantined$", text, re.MULTILINE)
    assert {one["name"]: (one["waits_for"], one["quarantined"]) for one in data["subscribers"]} == {
        "crowded": ("thread", False),
        "crashed": ("isolation", True),
        "fine": (None, False),
    }


@pytest.fixture
def shop(project):
    declare_event("order.placed", aliases=["sale.made"])
    project.subscribe("mail", "order.*", aliases=["post"])
    project.subscribe("audit", "*")
    old = publish("order.placed", {"do": {"mail": "give_up 100% Full"}}, subject="order:1")
    Event.objects.filter(id=old.id).update(name="sale.made", published_at=timezone.now() - timedelta(days=2))
    publish("order.paid", {"do": {"mail": "fail busy"}}, subject="order:2")
    publish("user.joined", subject="Ünï, 3")
    project.run_due()


def test_filters_choose_deliveries(shop):
    first = Event.objects.earliest("id").uuid
    expected = {
        "": "audit Ünï, 3|audit order:2|mail order:2|audit order:1|mail order:1",
        "--subscriber POST": "mail order:2|mail order:1",
        "--status Failed,retrying": "mail order:2|mail order:1",
        "--status failed --status retrying --since 1h": "mail order:2",
        "--event Order.Placed --status succeeded": "audit order:1",
        "--event 'order.*' --subscriber audit": "audit order:2|audit order:1",
        "--event '*.joined'": "audit Ünï, 3",
        "--event 'order?*'": "",
        f"--event {first} --subscriber mail": "mail order:1",
        "--error '0% full'": "mail order:1",
        "--error %": "mail order:1",
        "--subject 'Ünï, 3'": "audit Ünï, 3",
        "--subject 'uni, 3'": "",
        "--until '1 day ago' --subscriber mail": "mail order:1",
    }

    found = {
        line: {f"{row['subscriber']} {row['subject']}" for row in run_json(f"list {line}")}
        for line in expected
    }

    assert found == {line: set(filter(None, rows.split("|"))) for line, rows in expected.items()}


def test_events_are_listed_newest_first_and_a_cut_list_says_so(shop):
    assert [row["name"] for row in run_json("list events --status failed,retrying")] == [
        "order.paid",
        "sale.made",
    ]
    err = StringIO()
    assert len(run("list Events --limit 2", stderr=err).splitlines()) == 3
    assert "the newest 2" in err.getvalue()
    assert run("list --subject nobody") == "No deliveries match.\n"


def test_bad_input_names_the_flag_and_the_fix(shop):
    for line, message in {
        "list --subscriber mial": "--subscriber: .*Did you mean 'mail'",
        "list --event order.place": "--event: .*Did you mean 'order.placed'",
        "list --status faild": "--status: .*Did you mean 'failed'",
        "list --subject ''": "--subject: The value is empty",
        "list --subject \udce9": "--subject: The value is not valid text",
        "list --cause abc": "--cause: .*`failures` lists",
        "list --since 01/02/2026": "--since: .*2026-03-01",
        "list --since '9999 years'": "--since: .*is not a time",
        "list --since 1h --until 2h": "--since must be earlier",
        "list --limit 0": "--limit: ",
        "list --database defualt": "Did you mean 'default'",
        "status --overdue-after soon": "--overdue-after: ",
        "show mail": "neither a delivery's number nor",
        "show 99999999": "no delivery with the id",
        f"show {'0' * 32}": "no event with the id",
    }.items():
        with pytest.raises(CommandError, match=message):
            run(line)


@pytest.mark.parametrize(
    ("text", "end_of_day", "expected"),
    [
        ("90 Minutes ago", False, "2026-03-10 10:30"),
        ("now", False, "2026-03-10 12:00"),
        ("3600", False, "2026-03-10 11:00"),
        ("2026-03-01", False, "2026-02-28 23:00"),
        ("20260301", True, "2026-03-01 23:00"),
        ("2026-03-01 14:30", True, "2026-03-01 13:30"),
        ("2026-03-01t14:30z", False, "2026-03-01 14:30"),
        ("2026-03-01 14:30:00 UTC", False, "2026-03-01 14:30"),
        ("2026-03-01 14:30:00 CET", False, "2026-03-01 13:30"),
        ("1701011200", False, "2023-11-26 15:06:40"),
        ("1701011200000", False, "2023-11-26 15:06:40"),
    ],
)
def test_times_are_read_in_the_projects_zone(settings, text, end_of_day, expected):
    settings.TIME_ZONE = "Europe/Berlin"
    now = datetime(2026, 3, 10, 12, tzinfo=UTC)

    assert read_time(text, now, end_of_day=end_of_day) == datetime.fromisoformat(expected + "Z")


def test_show_gives_a_deliverys_attempts_and_an_events_consequences(project):
    project.subscribe("work")
    event = publish("job", {"do": "publish child, fail no luck", "name": "Zoë"})
    project.run_due()
    delivery, child = Delivery.objects.get(), Event.objects.get(name="child")

    text = run(f"show {delivery.id}")
    data = run_json(f"show {event.uuid}")

    for part in ("retrying", "Next try", '"name": "Zoë"', "Attempt 1", "Traceback", "ValueError: no luck"):
        assert part in text
    assert [row["id"] for row in data["deliveries"]] == [delivery.id]
    assert data["caused"] == [
        {"id": str(child.uuid), "name": "child", "published_by": "work", "tenant": None}
    ]
    assert str(child.uuid) in run(f"show {event.uuid}")


def test_no_output_holds_a_control_code_or_a_secret(project):
    nasty = "\x1b]0;title\x07\x9b2J\x7f\r\u202e"
    project.subscribe("work")
    event = publish("job", {"token": "hunter2", nasty: nasty, "n": 1}, metadata={"api_key": "hunter3"})
    Delivery.objects.update(subscriber=f"gone{nasty}\n")
    operations.replay(event, "work")
    Event.objects.update(data={**event.data, "do": "give_up hunter3"}, subject=nasty)
    project.run_due()
    Delivery.objects.update(last_error=f"{nasty} hunter2", error_class=nasty)
    add_manager(host=nasty)
    failed = Delivery.objects.get(status="failed")

    for line in (
        "status",
        "list",
        "list events",
        "failures --tracebacks",
        f"show {failed.id}",
        f"show {event.uuid}",
    ):
        for flag in ("--no-color", "--json"):
            text = run(line, flag).replace('"do": "give_up hunter3"', "")
            assert text.replace("\n", "").isprintable(), line
            assert "hunter" not in text, line
