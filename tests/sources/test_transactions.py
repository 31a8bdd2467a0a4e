"""Real concurrent transactions, and real kills."""

import signal
import threading
from functools import partial

import pytest
from django.contrib.auth.models import Group
from django.db import connection, connections, transaction

from django_domain_events.sources import publish_on_delete, publish_on_save
from tests.sources.helpers import change, stored, watch
from tests.sources.shop import Customer, GiftOrder, Order
from tests.support.threads import together, uncommitted


@pytest.fixture(params=["usual", "awkward"])
def options(request, monkeypatch):
    """New connections get SQLite's default transactions, or REPEATABLE READ."""
    if request.param == "awkward":
        settings = connections.settings["default"]
        monkeypatch.setitem(settings, "OPTIONS", settings["OPTIONS"] | awkward_options())


def awkward_options():
    if connection.vendor == "sqlite":
        return {"transaction_mode": "DEFERRED"}
    if connection.vendor == "mysql":
        return {"isolation_level": "repeatable read"}
    from django.db.backends.postgresql.psycopg_any import IsolationLevel

    return {"isolation_level": IsolationLevel.REPEATABLE_READ}


def overlapping(declare, first, second):
    """Run `second` up to its first statement that locks, while `first` has published and not committed."""
    inside, started = threading.Event(), threading.Event()

    @declare
    def hold(order):
        inside.set()
        assert started.wait(20)
        return "once", {}

    def announce(execute, sql, *arguments):
        if sql.startswith(("UPDATE", "DELETE", "BEGIN IMMEDIATE")) or sql.endswith(" UPDATE"):
            started.set()
        return execute(sql, *arguments)

    def later():
        connection.ensure_connection()
        assert inside.wait(20)
        with connection.execute_wrapper(announce):
            second()

    together(first, later)


def test_two_stale_instances_that_save_at_once_publish_once(autocommit, options):
    Order.objects.create()
    saves = [partial(change, Order.objects.get(), status="paid") for _ in range(2)]

    overlapping(publish_on_save(Order, changed="status", to="paid"), *saves)

    assert stored("name") == ["once"]


def test_two_stale_instances_that_are_deleted_at_once_publish_once(autocommit):
    Order.objects.create()

    overlapping(publish_on_delete(Order), Order.objects.get().delete, Order.objects.get().delete)

    assert stored("name") == ["once"]


def test_many_transactions_that_save_a_child_at_once_publish_once(autocommit):
    GiftOrder.objects.create()
    calls = watch(changed="status")

    together(*[transaction.atomic(partial(change, GiftOrder.objects.get(), status="paid")) for _ in range(4)])

    assert calls == [{"status": "new"}]


@pytest.mark.only_on("mysql")
def test_an_old_snapshot_hides_no_change(autocommit, options):
    Order.objects.create()
    calls = watch(changed="count")

    @transaction.atomic
    def stale():
        order = Order.objects.get()
        together(lambda: change(Order.objects.get(), count=1))
        change(order, count="1")
        change(order, count=0)

    together(stale)

    assert calls == [{"count": 0}, {"count": 1}]


@pytest.mark.only_on("postgresql")
def test_the_lock_does_not_hold_up_rows_that_refer_to_the_saved_one(autocommit):
    customer = Customer.objects.create()
    watch(Customer, changed="name")

    with uncommitted(lambda: change(customer, name="Ann")):
        Order.objects.create(customer=customer)


KILLED = """
import os, sys, django
django.setup()
assert "django_domain_events.sources" not in sys.modules
from django.db import connection
from django.db.models.signals import post_save
from django_domain_events.sources import publish_on_delete, publish_on_save
from django_domain_events.testing import override_subscribers
from django.contrib.auth.models import Group

def die(*arguments, **keywords):
    os.kill(os.getpid(), 9)

def rename():
    group.name = "new"
    group.save()

def die_after(start):
    def wrapper(execute, sql, *arguments):
        result = execute(sql, *arguments)
        return die() if sql.startswith(start) else result
    return connection.execute_wrapper(wrapper)

group = Group.objects.get()
with override_subscribers():
    publish_on_save(Group, changed="name")(lambda group: ("renamed", {}))
    publish_on_delete(Group)(lambda group: ("deleted", {}))
    name = connection.ops.quote_name("auth_group")
"""


@pytest.mark.faults
def test_a_kill_leaves_both_the_change_and_its_event_or_neither(project):
    Group.objects.create(name="old")
    project.settings["INSTALLED_APPS"] = ["django.contrib.auth", "django.contrib.contenttypes"]
    project.settings["INSTALLED_APPS"] += ["django_domain_events", "tests.testapp"]

    for last_line, expected in [
        ("with die_after(f'UPDATE {name}'): rename()", ("old", [])),
        ("with die_after(f'DELETE FROM {name}'): group.delete()", ("old", [])),
        ("post_save.connect(die); rename()", ("new", ["renamed"])),
    ]:
        process = project.start("-c", f"{KILLED}    {last_line}")
        assert process.wait() == -signal.SIGKILL, process.output
        assert (Group.objects.get().name, stored("name")) == expected


MODELS = """
from django.db import models
from bakery import events

class Cake(models.Model):
    pass
"""
EVENTS = """
from django_domain_events.sources import publish_on_save

@publish_on_save("bakery.Cake", created=True)
def baked(cake):
    return "baked", {}
"""
LATE = """
import django; django.setup()
from django.core.management import call_command
from django_domain_events.sources import publish_on_delete
call_command("domain_events", "catalog")
publish_on_delete("bakery.Cake")(lambda cake: None)
"""


@pytest.mark.faults
def test_a_source_may_be_imported_before_its_model_but_not_after_start_up(project, tmp_path):
    (tmp_path / "bakery").mkdir()
    for name, code in {"__init__": "", "models": MODELS, "events": EVENTS}.items():
        (tmp_path / "bakery" / f"{name}.py").write_text(code)
    project.settings["INSTALLED_APPS"] = ["bakery", "django_domain_events"]

    process = project.start("-c", f"import sys; sys.path.append({str(tmp_path)!r})\n{LATE}")

    assert process.wait() == 1
    assert "bakery.Cake is created" in process.output
    assert "comes after start-up" in process.output
