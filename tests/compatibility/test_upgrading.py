"""The real first release, taken from git's history, before, during and after an upgrade to today's code."""

import json
import os
import re
import signal
from collections import Counter
from datetime import timedelta
from io import StringIO
from itertools import product

import pytest
from django.contrib.admin.models import LogEntry
from django.core.management import call_command
from django.db import connection
from django.db.migrations.loader import MigrationLoader
from django.db.models import F

from django_domain_events import operations, publish, publish_group, subscribe
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain, override_subscribers
from tests.admin.helpers import APP, act, press, words
from tests.compatibility import releases
from tests.support import internals
from tests.support.backdating import backdate
from tests.support.database import migrate, query
from tests.support.project import ROOT
from tests.support.servers import Redis

pytestmark = pytest.mark.faults


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    return releases.install((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "releases")


@pytest.fixture
def deployment(installed, transactional_db, tmp_path):
    deployment = releases.Deployment(installed, tmp_path)
    yield deployment
    deployment.close()
    migrate()


@pytest.fixture
def broker(deployment):
    with Redis(durable=False) as broker:
        deployment.variables["DEPOT_BROKER_URL"] = broker.url
        yield broker
        deployment.close()


def first_release(deployment):
    """A console of the first release, on tables that it has made itself."""
    call_command("migrate", "domain_events", "zero", verbosity=0)
    old = deployment.console("old")
    old.command("migrate")
    return old


def command(*arguments):
    output = StringIO()
    call_command(*arguments, stdout=output, no_color=True)
    return output.getvalue()


def table(name, where="1 = 1"):
    """In plain SQL, since today's models may have columns that the table still lacks."""
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT * FROM domain_events_{name} WHERE {where} ORDER BY id")
        columns = [column[0] for column in cursor.description]
        return [dict(zip(columns, row, strict=True)) for row in cursor.fetchall()]


def delivery_row(n):
    [id] = Delivery.objects.filter(event__data__n=n).values_list("id", flat=True)
    return table("delivery", f"id = {id}")[0]


def unfinished():
    rows = Delivery.objects.exclude(status__in=["succeeded", "discarded"])
    return sorted((data["n"], status) for data, status in rows.values_list("event__data", "status"))


def trimmed(new, old):
    """`new` without the keys that it has added to `old`, at any depth."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: trimmed(value, old[key]) for key, value in new.items() if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(trimmed, new, old))
    return new


def test_the_first_migration_emits_the_sql_that_it_did_in_the_first_release(deployment):
    old = deployment.console("old")

    for direction in ([], ["--backwards"]):
        arguments = ["sqlmigrate", "domain_events", "0001", *direction]
        assert command(*arguments) == old.command(*arguments)


def leave_rows_in_every_state(deployment, old, broker):
    def publish(name, n, do=None, key=None, **options):
        old.publish(name, {"n": n, "do": do, "key": key}, **options)

    # A worker dies, and its supervisor marks the delivery. The pause keeps that from running again.
    publish("crashing", "suspect", "pause and crash")
    publish("plain", "succeeded", idempotency_key="order-7")
    publish("plain", "erased", "give up", subject="user:3")
    publish("plain", "cause", "publish", metadata={"user": 7})
    for n, do in {"retrying": "fail", "postponed": "postpone", "failed": "give up"}.items():
        publish("plain", n, do)
    publish("plain", "discarded", "discard")
    publish("plain", "delayed", after="1 hour")
    publish("picky", "unrouted")
    publish("ordered", "failed head", "give up", "Zoë")
    publish("ordered", "blocked", key="Zoë")
    publish("sequence", "sequence", "give up")
    publish("latest", "replaced", key=1)
    publish("latest", "newest", "fail", key=1)
    publish("batched", "spoils its batch", "give up")
    publish("batched", "in that batch")
    for n in range(6):
        publish("rated", f"rated {n}")
    old.command("domain_events", "pause", "paused")
    publish("paused", "paused")
    for name in ("plain", "ordered", "first", "latest", "batched", "rated"):
        old.drain(subscriber=name)
    old.command("domain_events", "erase", "--subject=user:3", "--noinput")
    old.command("domain_events", "pause", "latest")

    manager = deployment.manager("old")
    deployment.wait_until(lambda: delivery_row("suspect")["suspect"], "the crash to be noticed")
    publish("plain", "running", "wait")
    publish("slot", "holds a slot", "wait")
    publish("keyed", "holds a key", "wait", 1)
    publish("for_new", "handed to Celery")
    for n in ("running", "holds a slot", "holds a key"):
        deployment.wait_until(lambda n=n: deployment.runs(n=n), f"{n!r} to start")
    deployment.wait_until(lambda: broker.execute("LLEN new") == ["1"], "a message")
    manager.kill_group()

    publish("plain", "pending")
    publish("slot", "waits for a slot")
    publish("keyed", "waits for a key", key=1)
    publish("latest", "not yet merged", key=1)
    old.publish("typed", {"n": "typed", "total": "19.90", "at": "2025-01-15T12:00:00.250000Z"})


@pytest.mark.slow
def test_rows_and_celery_messages_of_the_first_release_open_whole_and_drain_and_its_workers_take_new_ones(
    deployment, broker, admin_client
):
    # No lease ends, and no message is sent again, until the test lets time pass.
    deployment.settings["LEASE"] = "10 minutes"
    old = first_release(deployment)
    leave_rows_in_every_state(deployment, old, broker)
    names = ("event", "delivery", "failedattempt", "subscriberstate", "subscriberstats", "managerrecord")
    rows = {name: table(name) for name in names}
    assert {row["status"] for row in rows["delivery"]} == set(Delivery.Status.values)
    assert {row["place"] for row in rows["delivery"]} == {None, 0, 1, 2}
    for column in ("suspect", "unrouted", "sends", "position", "replaces"):
        assert any(row[column] for row in rows["delivery"]), column
    troubled = [row["id"] for row in rows["delivery"] if row["error_class"] or row["token"]]
    reports = [["failures"], ["list"], ["list", "events"], *(["show", str(id)] for id in troubled)]
    shown = [json.loads(old.command("domain_events", *w, "--json")) for w in reports]
    before = deployment.runs()
    assert {run.code for run in before} == {"old"}

    migrate()

    assert trimmed({name: table(name) for name in names}, rows) == rows
    assert trimmed([json.loads(command("domain_events", *w, "--json")) for w in reports], shown) == shown
    for id in troubled:
        assert admin_client.get(f"/admin/domain_events/delivery/{id}/change/").status_code == 200

    # No manager is running, so this can only be the old message.
    deployment.open("mended")
    deployment.celery_worker("new")
    deployment.celery_worker("old")
    deployment.wait_until(lambda: delivery_row("handed to Celery")["status"] == "succeeded", "Celery")

    new = deployment.console("new")
    assert not new.publish("plain", {"n": "duplicate"}, idempotency_key="order-7")
    new.publish("ordered", {"n": "behind old rows", "key": "Zoë"})
    new.publish("latest", {"n": "replaces old rows", "key": 1})
    new.publish("for_old", {"n": "new message"})
    operations.resume("crashing")
    operations.resume("latest")
    # The dead manager's leases end, and the delays and retries come due.
    Delivery.objects.filter(status="running").update(due_at=F("due_at") - timedelta(hours=2))
    new.drain(subscriber="latest", advance="2 hours")
    manager = deployment.manager("new")

    held = [
        ("behind old rows", "pending"),
        ("blocked", "pending"),
        ("failed", "failed"),
        ("failed head", "failed"),
        ("paused", "pending"),
        ("rated 5", "pending"),
        ("sequence", "failed"),
        ("sequence", "pending"),
        ("spoils its batch", "failed"),
        ("unrouted", "failed"),
    ]
    deployment.wait_until(lambda: unfinished() == held, "all but what is held to drain")
    drained = deployment.runs()[len(before) :]
    operations.retry(Delivery.objects.filter(status="failed"))
    operations.resume("paused")
    deployment.wait_until(lambda: unfinished() == [("rated 5", "pending")], "what was held to drain")
    assert manager.stop() == 0
    released = deployment.runs()[len(before) + len(drained) :]

    found = labels(drained)
    assert sorted(found.pop("plain")) == ["delayed", "effect", "pending", "postponed", "retrying", "running"]
    assert sorted(found.pop("slot")) == ["holds a slot", "waits for a slot"]
    assert found == {
        "crashing": ["suspect"],
        "keyed": ["holds a key", "waits for a key"],
        "latest": ["replaces old rows"],
        "typed": ["typed"],
        "for_new": ["handed to Celery"],
        "for_old": ["new message"],
    }
    assert labels(released) == {
        "plain": ["failed"],
        "picky": ["unrouted"],
        "ordered": ["failed head", "blocked", "behind old rows"],
        "first": ["sequence"],
        "second": ["sequence"],
        "batched": ["spoils its batch"],
        "paused": ["paused"],
    }
    assert [run.subscriber for run in released if run.n == "sequence"] == ["first", "second"]
    assert [run.n for run in drained + released if run.code != "new"] == ["new message"]
    first, again = deployment.runs(n="retrying")
    assert (again.attempt, again.data, again.delivery_key) == (2, first.data, first.delivery_key)
    assert deployment.runs(n="effect")[0].metadata == {"user": 7}
    [typed] = deployment.runs(n="typed")
    assert (typed.data["total"], typed.data["at"]) == ("Decimal('19.90')", "2025-01-15T12:00:00.250000+00:00")


def labels(runs):
    by_subscriber = {}
    for run in runs:
        by_subscriber.setdefault(run.subscriber, []).append(run.n)
    return by_subscriber


def test_today_s_celery_worker_leaves_all_claims_to_a_manager_of_the_first_release(deployment, broker):
    deployment.settings["LEASE"] = "10 minutes"
    old = deployment.console("old")
    for n in range(200):
        old.publish("for_new", {"n": n})
    deployment.manager("old")
    deployment.wait_until(lambda: broker.execute("LLEN new") == ["100"], "the first messages")

    deployment.celery_worker("new")

    deployment.wait_until(lambda: not unfinished(), "the backlog to drain")
    order = [run.n for run in deployment.runs()]
    assert sorted(order) == list(range(200))
    # A direct claim would get ahead of the first messages.
    assert sorted(order[:100]) == list(range(100))


def test_erase_reaches_the_first_release_s_admin_log_and_its_purge_passes_today_s_actions(
    deployment, admin_client
):
    deployment.variables["DEPOT_ADMIN"] = "1"
    old = deployment.console("old")
    for n in range(3):
        old.publish("plain", {"n": n, "do": "give up"}, subject=f"customer:{n}")
    old.drain()
    ticked, searched, newer = Delivery.objects.order_by("id")
    discard = {"confirmed": 1, "reason": "Zoë asked"}
    assert old.post(f"{APP}/delivery/discard/", _selected_action=ticked.pk, **discard) == 302
    assert old.post(f"{APP}/delivery/discard/?q=customer:1", select_across=1, **discard) == 302
    assert LogEntry.objects.filter(change_message__contains="Zoë").count() == 2
    page = words(admin_client.get(f"{APP}/delivery/{searched.pk}/change/"))
    assert "Zoë asked" in page
    assert "GiveUp: Never." in page

    press(admin_client, act(admin_client, "delivery", "discard", [newer.pk]), "Yes, discard")
    press(admin_client, act(admin_client, "event", "erase", [0], select_across=1), "Yes, erase")

    assert not LogEntry.objects.filter(change_message__regex="Zoë|customer").exists()
    backdate(days=400)
    old.command("domain_events", "purge", "--noinput")
    assert not Event.objects.exists()


def test_a_partitioned_subscriber_adopts_the_first_release_s_deliveries_into_its_shared_partition(deployment):
    old = deployment.console("old")
    deployment.variables["DEPOT_PARTITIONS"] = "1"
    new = deployment.console("new")
    for n in range(3):
        old.publish("plain", {"n": n, "key": "ups"})
    new.publish("plain", {"n": "in its own partition", "key": "ups"})
    for n, console in enumerate([old, new, old, new]):
        console.publish("ordered", {"n": n, "key": "ups"})

    new.drain()

    handled = labels(deployment.runs())
    assert handled["ordered"] == [0, 1, 2, 3]
    assert set(handled["plain"]) == {0, 1, "in its own partition"}
    # The shared partition's rate holds the last one, and the first release does not get round that.
    assert old.drain() == {}
    assert new.drain(advance="61 minutes") == {"succeeded": 1}


def test_the_first_release_leaves_deliveries_in_partitions_alone_until_a_rollback_releases_them(deployment):
    def publish(name, n, do=None, tenant="acme", **options):
        new.publish(name, {"n": n, "do": do, "key": 1}, tenant=tenant, **options)

    def handled(code):
        return [run.n for run in deployment.runs(code=code)]

    old, new = deployment.console("old"), deployment.console("new")
    for n in ("waits", "discarded", "reopened"):
        publish("plain", n)
    publish("plain", "delayed", after="1 hour")
    publish("ordered", "first of its key")
    publish("ordered", "second of its key")
    publish("sequence", "sequence")
    before = table("delivery")

    manager = deployment.manager("old")
    old.publish("plain", {"n": "no tenant"})
    deployment.wait_until(lambda: delivery_row("no tenant")["status"] == "succeeded", "the old manager")
    assert manager.stop() == 0
    # Its `drain` also does the upkeep that wakes deliveries.
    assert old.drain() == {}
    assert table("delivery")[:-1] == before
    Event.objects.update(published_at=F("published_at") - timedelta(days=400))
    Delivery.objects.update(finished_at=F("finished_at") - timedelta(days=400))
    old.command("domain_events", "purge", "--noinput")
    assert table("delivery") == before

    # Its `retry` puts a delivery where its own managers find it, and today's do too.
    ids = {n: str(delivery_row(n)["id"]) for n in ("discarded", "reopened")}
    old.command("domain_events", "discard", *ids.values(), "--noinput")
    old.command("domain_events", "retry", ids["reopened"], "--noinput")
    assert new.drain(subscriber="plain") == {"succeeded": 2}
    assert sorted(handled("new")) == ["reopened", "waits"]

    query(sql_in_the_manual("UPDATE"))
    assert old.drain() == {"succeeded": 4}
    assert labels(deployment.runs(code="old"))["ordered"] == ["first of its key", "second of its key"]
    assert unfinished() == [("delayed", "pending")]

    # Going forward again needs no step.
    assert new.drain(advance="1 hour") == {"succeeded": 1}


def sql_in_the_manual(first_word):
    page = (ROOT / "docs/guides/upgrading.md").read_text(encoding="utf-8")
    [sql] = re.findall(rf"```sql\n({first_word} .*?)```", page, re.DOTALL)
    return sql


@pytest.mark.only_on("postgresql")
def test_the_manual_s_grants_are_all_that_a_restricted_user_lacks_after_the_upgrade(db):
    first = MigrationLoader(None).project_state(("domain_events", "0001_initial")).apps
    old_tables = ", ".join(model._meta.db_table for model in first.get_models())
    # The test's rollback undoes all of this.
    role = f"{connection.settings_dict['NAME']}_restricted"
    query(f"CREATE ROLE {role}")
    query("REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC")
    query(f"GRANT SELECT, INSERT, UPDATE, DELETE ON {old_tables} TO {role}")
    query(f"GRANT EXECUTE ON FUNCTION domain_events_publish TO {role}")

    query(sql_in_the_manual("GRANT").replace("TO shop", f"TO {role}"))

    query(f"SET LOCAL ROLE {role}")
    assert not query("""
        SELECT tablename FROM pg_tables
        WHERE tablename ~ '^domain_events_(?!webhooks_)' AND NOT has_table_privilege(tablename, 'INSERT')
        UNION SELECT proname FROM pg_proc
        WHERE proname ~ '^domain_events_' AND NOT has_function_privilege(oid, 'EXECUTE')
    """)
    with override_subscribers():
        subscribe("job", "done", name="plain")(lambda data: None)
        publish("job")
        publish("job", tenant="acme", then=("done", {}))
        assert drain() == {"succeeded": 3}


def test_migrating_back_gives_the_first_release_the_deliveries_that_waited_in_partitions(deployment):
    new = deployment.console("new")
    new.publish("plain", {"n": "due"}, tenant="acme")
    new.publish("plain", {"n": "delayed"}, tenant="acme", after="1 hour")
    new.close()

    migrate("0001")

    old = deployment.console("old")
    assert old.drain() == {"succeeded": 1}
    assert old.drain(advance="1 hour") == {"succeeded": 1}


SHARED = ("plain", "ordered", "limited", "atomic")


def wait_for_fresh_traffic(deployment, code):
    """Until an event that is published from now on has been through each kind of claim."""
    first = deployment.traffic_published() + 1

    def served():
        return {run.subscriber for run in deployment.runs(code=code) if run.data.get("by") and run.n >= first}

    deployment.wait_until(lambda: served() == set(SHARED), f"the {code} manager to handle fresh events")


def migrate_in_steps(after_each_change):
    """Others see the tables after each statement outside a transaction, unless the tables are locked."""
    changed = locked = False

    def step(execute, sql, *arguments):
        nonlocal changed, locked
        if changed and not locked and not connection.in_atomic_block:
            changed = False
            after_each_change()
        changed |= bool(re.match(r"\s*(ALTER|CREATE|DROP|RENAME)\b", str(sql), re.IGNORECASE))
        if str(sql).startswith(("LOCK TABLES", "UNLOCK TABLES")):
            locked = sql.startswith("LOCK")
        return execute(sql, *arguments)

    with connection.execute_wrapper(step):
        migrate()
    after_each_change()


@pytest.mark.slow
def test_the_first_release_works_during_migrate_and_shares_order_and_limits_with_today_s_code(deployment):
    def publish_rated(console, *numbers):
        for n in numbers:
            console.publish("rated", {"n": n})

    def wait_for_rated(count):
        deployment.wait_until(lambda: len(deployment.runs(subscriber="rated")) >= count, "rated runs")

    old = first_release(deployment)
    old_manager = deployment.manager("old", "--threads=6")
    publish_rated(old, 0, 1)
    for name in ("slot", "keyed"):
        old.publish(name, {"n": 0, "key": 1, "do": "wait"})
    wait_for_rated(2)
    deployment.wait_until(lambda: deployment.runs(subscriber="slot", n=0), "the slot to be taken")
    deployment.wait_until(lambda: deployment.runs(subscriber="keyed", n=0), "the key to be taken")
    old.start_traffic()
    wait_for_fresh_traffic(deployment, "old")

    migrate_in_steps(lambda: wait_for_fresh_traffic(deployment, "old"))

    new_manager = deployment.manager("new")
    new = deployment.console("new")
    for name in ("slot", "keyed"):
        new.publish(name, {"n": 1, "key": 1})
    publish_rated(new, 2)
    new.start_traffic()
    pairs = set(product(SHARED, ["old", "new"], ["old", "new"]))
    deployment.wait_until(
        lambda: pairs <= {(run.subscriber, run.code, run.data.get("by")) for run in deployment.runs()},
        "each manager to handle events of each publisher",
    )
    wait_for_rated(3)
    deployment.open("mended")
    assert old_manager.stop() == 0
    publish_rated(old, 3, 4, 5, 6)
    wait_for_rated(5)
    assert old.stop_traffic(), old.output
    assert new.stop_traffic(), new.output
    deployment.wait_until(lambda: len(unfinished()) <= 2, "the traffic to drain")
    assert new_manager.stop() == 0

    # Each side counts the other's starts.
    assert old.drain() == new.drain() == {}
    rated = [run.code for run in deployment.runs(subscriber="rated")]
    assert (rated[:2], rated[3:]) == (["old", "old"], ["new", "new"])
    numbers = list(range(deployment.traffic_published()))
    handled = labels(deployment.runs())
    assert handled["ordered"] == sorted(handled["plain"]) == sorted(handled["limited"]) == numbers
    assert handled["slot"] == handled["keyed"] == [0, 1]
    for name in ("ordered", "limited", "slot", "keyed"):
        phases = [entry.phase for entry in deployment.journal(subscriber=name)]
        assert phases == ["start", "end"] * len(handled[name]), f"Runs of {name} overlapped."
    receipts = Counter(event.data["n"] for event in Event.objects.filter(name="receipt"))
    assert receipts == Counter(numbers)
    assert len(handled["atomic"]) > len(numbers)


# The database has no part in what a supervisor and its workers tell each other.
@pytest.mark.only_on("sqlite")
def test_after_an_upgrade_in_place_the_first_release_s_supervisor_runs_today_s_workers(deployment):
    def wait_for_success(n):
        deployment.wait_until(lambda: delivery_row(n)["status"] == "succeeded", f"{n!r} to succeed")

    # So long that only the supervisor can bring a delivery back, and only an order can end a worker.
    deployment.settings["LEASE"] = "10 minutes"
    old = first_release(deployment)
    deployment.install_in_place("old")
    supervisor = deployment.manager("in place", "--shutdown-timeout=600", "--threads=2")
    old.publish("plain", {"n": "before"})
    wait_for_success("before")
    [before] = deployment.runs()

    deployment.install_in_place("new")
    migrate()
    os.kill(before.pid, signal.SIGKILL)
    deployment.wait_until(lambda: f"Worker {before.pid} " in supervisor.output, "the old worker's end")

    # The supervisor names the subscriber from the worker's status file, and finds the claim by its token.
    old.publish("crashing", {"n": "crash", "do": "crash once"})
    wait_for_success("crash")
    crashed, alone = deployment.runs(n="crash")
    assert re.search(rf"Worker {crashed.pid} \(regular\) .*9.* while running crashing\.", supervisor.output)

    old.publish("hanging", {"n": "hang", "do": "hang once"})
    wait_for_success("hang")
    hung, _ = deployment.runs(n="hang")
    assert hung.pid != alone.pid, "A suspect has a worker to itself."
    assert "hanging has cost a worker process" in supervisor.output
    [attempt] = Delivery.objects.get(subscriber="hanging").failed_attempts.all()
    assert attempt.error.startswith("HandlerTimeout: hanging was still running")
    assert "threading.py" not in attempt.traceback
    assert re.fullmatch(r"depot/subscribers.py:\d+ in hang", delivery_row("hang")["error_place"])

    old.publish("plain", {"n": "last", "do": "wait"})
    deployment.wait_until(lambda: deployment.runs(n="last"), "the last handler to start")
    supervisor.signal(signal.SIGTERM)
    deployment.wait_until(lambda: "Stopping once" in supervisor.output, "the order to stop")
    deployment.open("mended")

    assert supervisor.wait() == 0
    assert unfinished() == []
    assert [run.code for run in deployment.runs()] == ["old"] + ["new"] * 5
    # An orderly end that the supervisor misread would be reported as a crash.
    reported = re.findall(r"Worker (\d+) \(\w+\) ", supervisor.output)
    assert reported == [str(before.pid), str(crashed.pid)]


def test_the_first_release_goes_on_in_order_from_a_lost_claim_of_several_deliveries_of_a_key(deployment):
    with override_subscribers():
        subscribe("keyed", name="keyed", ordered_by="key")(lambda data: None)
        publish_group("keyed", [{"n": n, "key": 1} for n in range(6)], pace=False)
        job = internals.job_of(internals.claim("keyed", calls=4, followers=3))
        internals.run_in_slot(job, job.claim.calls[0])
    assert [status for _, status in unfinished()] == ["running"] * 3 + ["pending"] * 2

    deployment.manager("old")
    deployment.wait_until(lambda: delivery_row(5)["due_at"] is None, "the others to be blocked")
    assert deployment.runs() == []
    Delivery.objects.filter(status="running").update(due_at=F("due_at") - timedelta(hours=2))
    deployment.wait_until(lambda: not unfinished(), "the key to drain")

    assert [run.n for run in deployment.runs()] == [1, 2, 3, 4, 5]
