"""A server that turns read-only and keeps its connections."""

import pytest
from django.db import Error as DatabaseFault
from django.db import connection

from django_domain_events import publish
from django_domain_events.backends import errors
from django_domain_events.backends.connection_care import health
from tests.faults.handlers import NEVER
from tests.faults.processes import workers_of
from tests.support.servers import Proxy, switch_over
from tests.testapp.models import Note

pytestmark = [pytest.mark.faults, pytest.mark.only_on("postgresql", "mysql")]


def test_the_old_server_is_known_to_be_read_only_and_the_new_one_has_every_commit(
    project, server, servers_to_close, move_to
):
    standby = servers_to_close.enter_context(server.standby())
    proxy = servers_to_close.enter_context(Proxy(server))
    move_to(PORT=proxy.port)
    Note.objects.create(text="before")
    assert not health.is_read_only(connection)

    switch_over(proxy, standby)

    assert health.is_read_only(connection)
    with pytest.raises(DatabaseFault) as raised:
        Note.objects.create(text="refused")
    assert errors.means_read_only(raised.value)
    assert not errors.means_connection_lost(raised.value)
    connection.close()
    Note.objects.create(text="after")
    assert not health.is_read_only(connection)
    assert Note.objects.count() == 2
    assert server.execute(f"SELECT text FROM {Note._meta.db_table}") == ["before"]


@pytest.mark.slow
def test_a_manager_follows_a_switchover_and_waits_while_the_new_server_is_read_only_too(
    project, server, servers_to_close, move_to, settings
):
    settings.DOMAIN_EVENTS = {"LEASE": 6}
    standby = servers_to_close.enter_context(server.standby())
    proxy = servers_to_close.enter_context(Proxy(server))
    move_to(PORT=proxy.port)
    project.subscribe("mail", retry=NEVER)
    manager = project.manager()
    workers = workers_of(manager)
    publish("job", {})
    project.wait_for(succeeded=1)
    connection.close()
    old = set(proxy.links)

    switch_over(proxy, standby)

    publish("job", {"do": "wait go"})
    project.wait_until(lambda: len(project.runs()) == 2)
    project.wait_until(lambda: not old & set(proxy.links), "each old connection to be closed")
    project.wait_until(lambda: "Working normally again" in manager.output)
    # The worker warns once. So does the supervisor, if the switchover takes long enough to report a stall.
    warnings = manager.output.count("is read-only")
    assert manager.output.count("WARNING") == warnings in (1, 2), manager.output

    standby.set_read_only(True)
    project.open("go")
    project.wait_until(lambda: manager.output.count("is read-only") > warnings)
    assert project.statuses() == {"succeeded": 1, "running": 1}
    standby.set_read_only(False)

    project.wait_for(succeeded=2)
    assert [run.attempt for run in project.runs()] == [1, 1]
    assert workers_of(manager) == workers
