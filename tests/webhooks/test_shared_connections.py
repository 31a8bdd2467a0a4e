"""The connections that a worker's requests share are replaced when their server fails them."""

import pytest
from django.core.management import call_command
from django.db import connection

from django_domain_events import publish
from django_domain_events.contrib.webhooks.models import Request
from tests.faults.conftest import move_to, server, servers_to_close  # noqa: F401
from tests.support.servers import Proxy, switch_over

pytestmark = [pytest.mark.only_on("postgresql", "mysql"), pytest.mark.slow]


@pytest.fixture
def proxy(project, server, servers_to_close, move_to, make_endpoint, settings):  # noqa: F811
    """A manager has sent one webhook through it, and so has opened both connections."""
    call_command("migrate", Request._meta.app_label, verbosity=0)
    proxy = servers_to_close.enter_context(Proxy(server))
    move_to(PORT=proxy.port)
    project.settings["DOMAIN_EVENTS"] = settings.DOMAIN_EVENTS | {"LEASE": 6}
    make_endpoint()
    project.manager()
    publish("order.paid")
    project.wait_until(Request.objects.exists)
    project.wait_for(succeeded=2)
    return proxy


def test_webhooks_follow_a_switchover(project, proxy, servers_to_close, make_endpoint, receiver):  # noqa: F811
    connection.close()
    switch_over(proxy, servers_to_close.enter_context(proxy.server.standby()))

    make_endpoint("/new")
    publish("order.paid")

    project.wait_for(succeeded=5, timeout=20)
    assert sorted(receiver.paths) == ["/", "/", "/new"]
    project.wait_until(lambda: Request.objects.count() == 3)


def test_a_silent_connection_is_replaced_before_any_delivery_times_out(project, proxy, receiver):
    connection.close()
    assert len(proxy.go_silent(b"webhooks_endpoint")) >= 1

    publish("order.paid")

    project.wait_for(succeeded=4, timeout=25)
    assert receiver.paths == ["/", "/"]
