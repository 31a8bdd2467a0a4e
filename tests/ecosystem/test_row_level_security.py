"""The manual's TENANCY for PostgreSQL's row-level security, run under a role that cannot bypass it."""

import re
import sys
from types import ModuleType

import pytest
from asgiref.sync import sync_to_async
from django.db import connection, transaction

from django_domain_events import RetryPolicy, publish, subscribe
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import drain, override_subscribers
from tests.support import internals
from tests.support.local_worker import LocalWorker
from tests.support.manual import python_block
from tests.support.project import ROOT

pytestmark = [pytest.mark.ecosystem, pytest.mark.only_on("postgresql")]


def execute(sql, *arguments):
    with connection.cursor() as cursor:
        cursor.execute(sql, arguments)
        return sorted(value for (value,) in cursor.fetchall()) if cursor.description else None


def visible():
    return execute("SELECT tenant FROM shop_invoice")


@pytest.fixture
def tenancy(transactional_db, settings, monkeypatch):
    module, role = ModuleType("shop.tenants"), f"{connection.settings_dict['NAME']}_app"
    exec(python_block("guides/tenants.md", "class RowTenancy"), vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    [policy] = re.findall(
        r"```sql\n(.*?)```", (ROOT / "docs/guides/tenants.md").read_text(encoding="utf-8"), re.S
    )
    execute(f"""
        CREATE ROLE {role} NOBYPASSRLS;
        CREATE TABLE shop_invoice (tenant text);
        INSERT INTO shop_invoice VALUES ('acme'), ('globex');
        GRANT ALL ON ALL TABLES IN SCHEMA public TO {role};
        GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO {role};
        {policy}
    """)
    settings.DOMAIN_EVENTS = module.DOMAIN_EVENTS
    with monkeypatch.context() as patch, override_subscribers():
        patch.setitem(connection.settings_dict["OPTIONS"], "assume_role", role)
        connection.close()
        yield module.RowTenancy()
    connection.close()
    execute(f"DROP TABLE shop_invoice; DROP OWNED BY {role}; DROP ROLE {role}")


def test_each_kind_of_handler_sees_and_writes_only_its_tenants_rows(tenancy, settings):
    seen, worker = [], LocalWorker()

    def plain(data):
        seen.append(visible())

    async def awaiting(data):
        seen.append(await sync_to_async(visible)())

    def atomic(data):
        transaction.on_commit(lambda: seen.append(visible()))
        publish("seen", {"rows": visible()})

    kinds = {"plain": plain, "batch": plain, "awaiting": awaiting, "atomic": atomic}
    for name, handler in kinds.items():
        subscribe(name, name=name, atomic=name == "atomic", batch=name == "batch")(handler)

    @subscribe("intruder", name="intruder", atomic=True, retry=RetryPolicy(max_attempts=1))
    def write_anothers_row(data):
        execute("INSERT INTO shop_invoice VALUES ('globex')")

    def expect_rows(deliver):
        for name in kinds:
            seen.clear()
            for tenant in ("acme", None, "globex"):
                publish(name, tenant=tenant)
                deliver(name)
            assert seen == [["acme"], [], ["globex"]], name

    # On a worker's threads and event loop.
    expect_rows(lambda name: worker.start(internals.claim(name))())
    publish("intruder", tenant="acme")
    worker.start(internals.claim("intruder"))()
    worker.close()
    assert "violates row-level security policy" in Delivery.objects.get(status="failed").last_error

    # On the caller's own session, in a test's transaction and in eager mode.
    with tenancy.activate("globex"):
        assert publish("nothing").tenant == "globex"
        with transaction.atomic():
            expect_rows(lambda name: drain())
            assert visible() == ["globex"]
        settings.DOMAIN_EVENTS = {**settings.DOMAIN_EVENTS, "EAGER": True}
        expect_rows(lambda name: None)
        assert visible() == ["globex"]
    assert visible() == []

    published = Event.objects.filter(name="seen").order_by("id").values_list("tenant", "data__rows")
    assert list(published) == [("acme", ["acme"]), (None, []), ("globex", ["globex"])] * 3
    assert Delivery.objects.exclude(status="succeeded").count() == 1
