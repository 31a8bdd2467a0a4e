"""What happens between two pages of an expansion."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from django.db import connection
from django.db.backends.signals import connection_created

from django_domain_events import RetryPolicy, operations, publish
from django_domain_events.handling import expansion
from django_domain_events.handling.attempt import current_attempt
from django_domain_events.models import Delivery
from django_domain_events.operations import deliveries
from django_domain_events.testing import drain
from tests.support import internals, scripted
from tests.targets.helpers import numbers, statuses

QUICKLY = RetryPolicy.fixed(0.1)


@pytest.fixture
def after_each_page(monkeypatch, small_pages):
    add_page = expansion.add_page

    def after_each_page(act):
        monkeypatch.setattr(expansion, "add_page", lambda *arguments: (add_page(*arguments), act())[0])

    return after_each_page


@pytest.mark.parametrize("stop", [operations.cancel, operations.erase])
def test_stopping_an_event_between_pages_leaves_no_live_target(notified, after_each_page, stop):
    calls = notified(targets=numbers)
    event = publish("job", {"count": 6})
    after_each_page(lambda: stop(event))
    drain()
    assert calls == []
    assert list(Delivery.objects.values_list("status", flat=True)) == ["discarded"] * 3


@pytest.mark.django_db(transaction=True)
def test_a_cancel_finds_the_targets_that_were_added_after_it_had_read_the_deliveries(notified, monkeypatch):
    notified(targets=numbers)
    event = publish("job", {"count": 3})
    claim, discard_batch = internals.claim("job"), deliveries.discard_batch

    def expand():
        with closing(connection):
            internals.run(claim)

    def discard_late(*arguments):
        monkeypatch.setattr(deliveries, "discard_batch", discard_batch)
        with ThreadPoolExecutor() as pool:
            pool.submit(expand).result()
        return discard_batch(*arguments)

    monkeypatch.setattr(deliveries, "discard_batch", discard_late)

    assert operations.cancel(event) == 3
    assert statuses() == {"": "succeeded", "0": "discarded", "1": "discarded", "2": "discarded"}


def test_each_page_renews_the_lease_and_leaves_the_timeout_alone(notified, after_each_page):
    notified(targets=numbers, atomic=True)
    publish("job", {"count": 6})
    counted, rivals = [], []

    def pass_time():
        counted.append(current_attempt().timer.elapsed() > 0)
        internals.pass_time(4)
        rivals.extend(Delivery.objects.filter(target="", due_at__lte=internals.database().now()))

    after_each_page(pass_time)
    internals.run(internals.claim("job", seconds=6))

    assert (counted, rivals, len(statuses())) == ([False] * 3, [], 7)


def crash_after_the_first_page():
    add_page = expansion.add_page

    def add_and_crash(*arguments):
        is_held = add_page(*arguments)
        if not scripted.is_open("crashed"):
            (scripted.folder() / "gate-crashed").touch()
            os._exit(9)
        return is_held

    expansion.add_page, expansion.spool.PAGE_SIZE = add_and_crash, 2


def hanging_once(data):
    if not scripted.is_open("hung"):
        (scripted.folder() / "gate-hung").touch()
        while True:
            time.sleep(0.01)
    return range(data["count"])


@pytest.mark.faults
@pytest.mark.slow
def test_a_manager_gets_over_a_function_that_hangs_and_a_crash_between_pages(project):
    project.declarations.append((crash_after_the_first_page, [], {}))
    project.subscribe("plain", targets=hanging_once, timeout=1, retry=QUICKLY)
    project.subscribe("awaiting", "later", handler=scripted.async_handler, targets=numbers)
    publish("job", {"count": 5})

    manager = project.manager()
    project.wait_for(succeeded=6)
    publish("later", {"count": 3})
    project.wait_for(succeeded=10)

    assert scripted.is_open("crashed")
    assert (
        Delivery.objects.get(subscriber="plain", target="")
        .failed_attempts.first()
        .error.startswith("HandlerTimeout")
    )
    assert len(project.runs("awaiting")) == 3
    assert manager.stop() == 0


def note_each_connection():
    def note(**kwargs):
        with (scripted.folder() / "connections").open("a") as file:
            file.write(".")

    connection_created.connect(note, weak=False)


@pytest.mark.faults
@pytest.mark.slow
@pytest.mark.only_on("postgresql", "mysql")
def test_a_backlog_of_an_async_subscribers_expansions_shares_a_few_connections(project):
    project.declarations.append((note_each_connection, [], {}))
    project.subscribe("awaiting", "job", handler=scripted.async_handler, targets=numbers)
    for _ in range(60):
        publish("job", {"count": 1})

    manager = project.manager()
    project.wait_for(succeeded=120)

    assert manager.stop() == 0
    assert 0 < len((project.folder / "connections").read_text()) < 30
