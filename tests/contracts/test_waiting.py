"""`contracts --check --database`."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from django_domain_events import operations, publish, publish_group
from django_domain_events.backends import database
from django_domain_events.contracts import waiting
from django_domain_events.models import Delivery, Event
from django_domain_events.runners.inline import run_due
from tests.contracts.releases import event, release

pytestmark = pytest.mark.django_db(databases=["default", "other"])

MAIL = "listen('shop.mail', Placed)\n"
OLD = event("a: int | None = None") + MAIL


@pytest.fixture
def check(contracts):
    def check(source, alias="default"):
        contracts(source, "--force")
        return contracts(source, "--check", "--database", alias)

    return check


def stored(*values, code=OLD, **options):
    with release(code):
        return [publish("order.placed", {"a": value}, **options) for value in values]


def test_only_the_events_that_no_longer_fit_are_listed_with_their_field(check):
    fine, lacking = stored(1, None, after="1 day")

    result = check(event("a: int") + MAIL)

    assert result.error.startswith("Of 2 unfinished deliveries in database 'default', 1 would fail")
    assert "shop.mail, 1 delivery of order.placed" in result.out
    assert "stored data.a does not fit its declaration" in result.out
    assert str(lacking.uuid) in result.out
    assert str(fine.uuid) not in result.out


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (event("a: int") + "listen('shop.mails', Placed)", "no such subscriber. Did you mean 'shop.mails'?"),
        (event("a: int") + "listen('shop.mail', 'other')", "the subscriber does not take this event"),
        (event("a: int") + MAIL, "Stored as version 2, and this code knows 1"),
        (
            event("a: int; upgrade = staticmethod(lambda data, version: data['b'])", "version=3") + MAIL,
            "upgrade() from version 2 raised KeyError",
        ),
        (event("a: int; __post_init__ = lambda self: 1 / 0", "version=2") + MAIL, "ZeroDivisionError"),
        (event("b: int", "version=2") + "listen('shop.mail', 'order.*')", "stored data.b is required"),
        (
            "declare_event('order.placed', version=2, schema={'required': ['b']}); listen('shop.mail', '*')",
            "stored data.b is required by the schema",
        ),
    ],
)
def test_each_reason_why_a_delivery_would_be_stuck_is_given(check, code, said):
    stored(1, code=event("a: int", "version=2") + MAIL)

    result = check(code)

    assert said in result.out
    assert "1 would fail or wait for ever" in result.error


def test_aliases_and_upgrades_are_used_and_no_handler_runs(check):
    stored(1)
    fields = "b: int; upgrade = staticmethod(lambda data, version: {'b': data['a']})"
    code = event(fields, "version=2, aliases=['order.placed']", "order.made")
    code += "subscribe(Placed, name='shop.post', aliases=['shop.mail'])(lambda event: 1 / 0)"

    result = check(code)

    assert result.error is None
    assert "Checked 1 unfinished delivery" in result.out


def test_an_older_version_that_fits_with_no_upgrade_is_mentioned(check):
    stored(1)

    result = check(event("b: int = 0", "version=2") + MAIL)

    assert result.error is None
    assert "Version 1 of order.placed has 1 delivery left, and no upgrade()" in result.out


def test_done_deliveries_are_ignored_and_failed_ones_do_not_stop_a_deploy(check):
    stored(None)
    with release(OLD):
        list(run_due(database()))
    discarded, failed = stored(None, None)
    operations.cancel(Event.objects.filter(pk=discarded.pk))
    failed.deliveries.update(status="failed", due_at=None, finished_at=timezone.now())

    result = check(event("a: int") + MAIL)

    assert result.error is None
    assert "Failed already" in result.out
    assert f"Events: {failed.uuid}\n" in result.out


def test_deliveries_that_wait_behind_another_are_checked(check):
    code = event("a: int | None") + "listen('first', Placed, sequential=True)\n"
    stored(1, code=code + "listen('second', Placed, sequential=True)")
    assert Delivery.objects.get(subscriber="second").due_at is None

    assert "second, 1 delivery" in check(code).out


def test_it_reads_in_batches_writes_nothing_and_keeps_its_report_short(contracts, snapshot):
    with release(event("a: str") + MAIL):
        publish_group("order.placed", [{"a": f"value {n}"} for n in range(450)])

    with CaptureQueriesContext(connection) as queries:
        quoting = event("a: str\n    def __post_init__(self): raise ValueError(self.a)")
        result = contracts(quoting + MAIL, "--database", "default")

    assert "does not exist" in result.error
    assert "450 would fail" in result.error
    assert f"And {450 - waiting.MOST_CAUSES} more" in result.out
    assert not snapshot.exists()
    statements = [query["sql"].strip() for query in queries]
    assert all(sql.startswith("SELECT") and "FOR UPDATE" not in sql for sql in statements)
    batches = [sql for sql in statements if f"LIMIT {waiting.BATCH_SIZE}" in sql]
    assert sum(Delivery._meta.db_table in sql for sql in batches) == 4


def test_secrets_and_control_codes_in_an_error_stay_out_of_the_report(check):
    with release(event("password: str") + MAIL):
        publish("order.placed", {"password": "hunter22"})
    code = "def refuse(self): raise ValueError('\\x1b[2J' + self.password)\n"

    result = check(code + event("password: str; __post_init__ = refuse") + MAIL)

    assert "\\x1b[2J********" in result.out


def test_the_alias_chooses_the_database(check):
    stored(None, using="other")
    code = event("a: int") + MAIL

    assert check(code).error is None
    assert "in database 'other', 1 would fail" in check(code, "other").error
    assert "Did you mean 'other'?" in check(code, "othr").error


def test_deliveries_that_wait_in_a_partition_are_checked(check):
    stored(1, None, tenant="acme")
    assert Delivery.objects.all()._in_partitions().count() == 2

    assert check(event("a: int") + MAIL).error.startswith(
        "Of 2 unfinished deliveries in database 'default', 1"
    )
