"""Which claims PostgreSQL may commit without waiting for its disk."""

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from django_domain_events import publish
from django_domain_events.backends import database
from django_domain_events.models import Delivery
from tests.support import internals

pytestmark = pytest.mark.only_on("postgresql")


def synchronous_commit():
    return database().execute("SHOW synchronous_commit")


@pytest.mark.parametrize(
    ("options", "terms", "is_synced"),
    [
        ({}, {}, False),
        ({}, {"isolated": True}, True),
        ({}, {"remote": True}, True),
        ({}, {"in_remote_worker": True}, False),
        ({"sequential": True}, {}, True),
        ({"ordered_by": "n"}, {}, True),
        ({"rate": "10/s"}, {}, True),
    ],
    ids=str,
)
def test_a_claim_is_synced_if_anything_rests_on_it(project, options, terms, is_synced):
    project.subscribe("mail", **options)
    publish("job", {"n": 1})
    Delivery.objects.update(suspect="isolated" in terms)
    usual = synchronous_commit()

    with CaptureQueriesContext(connection) as captured:
        assert internals.claim("mail", **terms).calls

    assert all("synchronous_commit" not in query["sql"] for query in captured) == is_synced
    assert synchronous_commit() == usual


def test_a_claim_leaves_its_callers_transaction_synced(project):
    project.subscribe("mail")
    publish("job", {})
    usual = synchronous_commit()

    with transaction.atomic():
        assert internals.claim("mail").calls
        assert synchronous_commit() == usual
