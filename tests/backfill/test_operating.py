"""What operators see of a backfill, and what it costs a project that has none."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import event_tenant, operations
from django_domain_events.models import Event
from django_domain_events.testing import drain
from tests.admin.helpers import APP, add_manager, open_question, press, told, words
from tests.backfill.helpers import days_pass, follower, job
from tests.contracts import releases
from tests.management.domain_events import run, run_json

OVERVIEW = f"{APP}/overview/"


def view():
    return run_json("status")["subscribers"][0]


def test_status_shows_the_progress_and_why_an_ordered_subscriber_waits(code, small_pages, admin_client):
    for n in range(4):
        job(n, key="k")
    days_pass(1)
    code.with_it(backfill="all", ordered_by="key")
    add_manager("view")
    assert view()["backfill"]["state"] == "not_started"

    manager = follower()
    while not view()["backlog"]:
        manager.step()
    midway = view()
    assert (midway["backfill"]["state"], midway["waits_for"], midway["overdue"]) == (
        "history",
        "history",
        False,
    )
    assert 0 < midway["backfill"]["percent"] < 100
    assert f"Reading history {midway['backfill']['percent']}%" in words(admin_client.get(OVERVIEW))

    manager.catch_up()
    assert not view()["overdue"]
    assert "following new events 100% the beginning" in " ".join(run("status").split())

    days_pass(1)
    assert "The backfill of view is making no progress" in run("status")


@pytest.mark.parametrize("where", ["command", "admin"])
def test_a_removed_backfill_is_reported_and_keeps_its_events_until_it_is_forgotten(code, admin_client, where):
    code.with_it("job", "other", backfill=0)
    drain()
    code.without_it()
    job("abandoned")
    job("still wanted", "other")
    days_pass(100)
    assert operations.purge() == 0
    assert view()["backfill"]["abandoned"] == ["job", "other"]

    code.with_it("other", backfill=0)
    assert "a backfill that is no longer in the code: view" in run("status")
    if where == "command":
        assert "Forgot 1 event name" in run("forget_backfill view --noinput")
    else:
        question = press(admin_client, admin_client.get(OVERVIEW), "Forget")
        answer = press(admin_client, open_question(admin_client, question), "Yes, forget")
        assert told(answer) == "The backfill of view is forgotten."

    assert operations.purge() == 1
    assert Event.objects.get().name == "other"
    assert "no longer in the code:" not in run("status")


def test_nothing_is_forgotten_under_a_tenant(code):
    code.with_it(backfill=0)

    with event_tenant("acme"), pytest.raises(Exception, match="concerns the whole system"):
        run("forget_backfill view --force --noinput")


def test_the_catalogue_gives_the_history():
    code = "\n".join(f"listen('{value}', 'job', backfill='{value}')" for value in ("all", "0", "7d"))

    said = releases.run(code, "catalog").words

    assert all(f"backfill={history}" in said for history in ("all", "0", "7 days"))


def test_a_project_without_it_runs_no_statement_for_it(code):
    code.with_it(when=lambda data: data["n"], ordered_by="key")

    with CaptureQueriesContext(connection) as queries:
        job(0)
        operations.cancel(job(1))
        job(2)
        drain()
        operations.purge()
        run("status")

    own = [query["sql"] for query in queries if "backfill" in query["sql"] or "not_for" in query["sql"]]
    # The purge and `status` each have a subquery in a statement that they make anyway.
    assert [sql for sql in own if "EXISTS" not in sql] == []
    assert len(own) == 2
