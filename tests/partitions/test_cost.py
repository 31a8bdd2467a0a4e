"""What partitions cost, counted in statements and in rows read."""

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from django_domain_events import operations, publish, publish_group
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from tests.support import internals
from tests.support.reads import rows_read

MODELS = (PartitionState, PartitionTurn, PartitionWakeup)
MANY = 10_000
DIGITS = " UNION ALL ".join(f"SELECT {digit} AS n" for digit in range(10))
# From 1 to MANY.
NUMBERS = "SELECT 1 + a.n + 10 * b.n + 100 * c.n + 1000 * d.n AS n FROM " + ", ".join(
    f"({DIGITS}) {alias}" for alias in "abcd"
)


def copy_last_row(model, **changes):
    """Each of the MANY copies belongs to a partition of its own. `changes` are SQL."""
    changes["partition_key"] = "2 * n"
    table = model._meta.db_table
    columns = [field.column for field in model._meta.concrete_fields if not field.primary_key]
    with connection.cursor() as cursor:
        cursor.execute(
            f"INSERT INTO {table} ({', '.join(columns)}) "
            f"SELECT {', '.join(changes.get(column, column) for column in columns)} "
            f"FROM (SELECT * FROM {table} ORDER BY id DESC LIMIT 1) seed, ({NUMBERS}) numbers"
        )


def analyze():
    with connection.cursor() as cursor:
        for model in MODELS:
            cursor.execute(f"ANALYZE {model._meta.db_table}")


@pytest.mark.parametrize(
    "statistics",
    ["none", *(pytest.param(age, marks=pytest.mark.only_on("postgresql")) for age in ("stale", "fresh"))],
)
def test_a_claim_reads_no_table_of_partitions_whole(recorded, statistics):
    recorded()
    publish_group("job", [{}] * 3, tenant="busy")
    internals.claim("job")
    operations.pause("job", partition="paused")
    publish("job", tenant="later", after="1 day")
    if statistics == "stale":
        # A queue is often analyzed when it has many pages, and few rows left in them.
        for model in MODELS:
            copy_last_row(model, subscriber="'gone'")
            model.objects.filter(subscriber="gone").delete()
        analyze()
    copy_last_row(PartitionTurn, virtual_runtime="n")
    copy_last_row(PartitionState)
    copy_last_row(PartitionWakeup)
    publish("job", tenant="new")
    copy_last_row(PartitionWakeup)
    if statistics == "fresh":
        analyze()
    claims = []

    read = rows_read(lambda: claims.append(internals.claim("job")))

    assert len(claims[0].calls) == 1
    # It reads a page of wake-ups, and looks each one's partition up.
    assert 500 < read < MANY * 0.7


@pytest.mark.only_on("postgresql")
def test_a_claim_leaves_the_planner_as_it_was_for_the_callers_transaction(recorded):
    recorded()
    publish_group("job", [{}] * 3, tenant="acme")
    with connection.cursor() as cursor:
        cursor.execute("SHOW ALL")
        before = cursor.fetchall()

        for _ in range(2):
            assert internals.claim("job").calls

        cursor.execute("SHOW ALL")
        assert cursor.fetchall() == before


def test_a_burst_of_partitions_is_not_copied_into_the_queue_faster_than_claims_serve_it(recorded):
    calls = recorded()
    tenants = [str(number) for number in range(260)]
    for tenant in tenants:
        publish("job", tenant=tenant)

    internals.run(internals.claim("job", calls=60))
    assert PartitionTurn.objects.count() <= 60

    while (claim := internals.claim("job", calls=60)).calls:
        internals.run(claim)
    assert [context.tenant for context in calls] == tenants


def statements_of(action):
    with CaptureQueriesContext(connection) as captured:
        action()
    return [query["sql"] for query in captured]


def test_a_tenant_adds_at_most_one_statement_to_a_publish(recorded):
    for name in "abc":
        recorded(name=name)
    publish("job")

    with transaction.atomic():
        plain = statements_of(lambda: publish("job"))
        with_tenant = statements_of(lambda: publish("job", tenant="acme"))

    assert len(with_tenant) - len(plain) == (0 if connection.vendor == "postgresql" else 1)


def test_without_tenants_a_publish_and_a_claim_touch_no_table_of_partitions(recorded):
    calls = recorded()

    statements = statements_of(lambda: publish("job"))
    statements += statements_of(lambda: internals.run(internals.claim("job", partitions=None)))

    assert len(calls) == 1
    assert [sql for sql in statements if "domain_events_partition" in sql] == []
