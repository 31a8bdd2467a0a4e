"""With a real manager, whose requests share their queries."""

from contextlib import contextmanager

import pytest
from django.db import connection
from standardwebhooks import Webhook

from django_domain_events import operations, publish
from django_domain_events.contrib.webhooks.models import Request
from django_domain_events.models import Event
from tests.support.threads import uncommitted

SESSIONS = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"


class QueryingTenancy:
    def current(self):
        return None

    @contextmanager
    def activate(self, tenant):
        connection.ensure_connection()
        yield


@pytest.mark.parametrize("tenancy", [None, f"{__name__}.QueryingTenancy"])
def test_a_healthy_endpoint_is_served_beside_those_that_hang(
    project, receiver, make_endpoint, settings, tenancy
):
    project.settings["DOMAIN_EVENTS"] = settings.DOMAIN_EVENTS | {"TENANCY": tenancy}
    hanging = [make_endpoint("/hang", ["user.*"]) for _ in range(40)]
    healthy, gone = make_endpoint(), make_endpoint("/gone")
    receiver.answer(410, path="/gone")
    project.manager()
    stuck = publish("user.joined")
    project.wait_until(lambda: len(receiver.got) == len(hanging))
    if connection.vendor == "postgresql":
        with connection.cursor() as cursor:
            cursor.execute(f"SELECT count(*) {SESSIONS}")
            assert cursor.fetchone()[0] < 15
            # The shared connection must recover from this.
            cursor.execute(
                f"SELECT pg_terminate_backend(pid) {SESSIONS} AND query LIKE '%webhooks_endpoint%'"
            )
            assert cursor.rowcount == 1

    publish("order.paid", {"id": 1})
    project.wait_for(running=40, succeeded=3, discarded=1)

    project.wait_until(lambda: Request.objects.count() == 2)
    [request] = [one for one in receiver.got if one.path == "/"]
    assert Webhook(healthy.secret).verify(request.body, request.headers)["data"] == {"id": 1}
    assert (healthy.requests.get().status, gone.requests.get().status) == (200, 410)

    # The answers to an event that was erased meanwhile are not kept.
    operations.erase(stuck)
    receiver.released.set()
    project.wait_until(lambda: "running" not in project.statuses())
    assert Request.objects.count() == 2


@pytest.mark.only_on("postgresql")
def test_a_lock_on_one_event_stops_no_request(project, receiver, make_endpoint):
    make_endpoint("/hang", ["user.*"])
    make_endpoint()
    project.manager()
    locked = publish("user.joined")
    project.wait_until(lambda: receiver.got)
    # As an erase does. The log of that event's request must wait for it.
    with uncommitted(lambda: Event.objects.select_for_update(no_key=True).get(pk=locked.pk)):
        receiver.released.set()
        project.wait_for(succeeded=2, timeout=15)
        publish("order.paid")
        project.wait_until(lambda: "/" in receiver.paths, timeout=15)

    project.wait_until(lambda: Request.objects.count() == 2)
