"""What one claim through gates costs, in statements."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import CircuitBreaker, publish_group
from django_domain_events.backends import database
from django_domain_events.backends.rows import DELIVERIES, ClaimRequest
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.claim_function import CLAIM_FUNCTION
from django_domain_events.queue.claims import claim_due
from django_domain_events.queue.leases import LeaseIssuer
from django_domain_events.queue.policy import policy_for


def statements_of_a_claim(name):
    """Claims two calls."""
    [subscriber] = [each for each in get_registry().subscribers if each.name == name]
    request = ClaimRequest(name, LeaseIssuer().issue(), calls=2)
    with CaptureQueriesContext(connection) as queries:
        assert len(claim_due(database(), policy_for(subscriber), request).calls) == 2
    return [query["sql"] for query in queries]


@pytest.mark.only_on("postgresql")
@pytest.mark.parametrize(
    "options", [{"rate": "100/second"}, {"concurrency": 2}, {"breaker": CircuitBreaker()}], ids=",".join
)
def test_a_limit_that_only_counts_calls_takes_its_rows_in_one_statement(subscriber, options):
    subscriber("mail", **options)
    publish_group("mail", [{}] * 3, pace=False)

    statements = statements_of_a_claim("mail")

    assert sum(CLAIM_FUNCTION in sql for sql in statements) == 1
    assert not any(DELIVERIES in sql for sql in statements)


@pytest.mark.only_on("postgresql")
def test_a_rate_adds_only_its_lock_and_its_count_to_a_claim(subscriber):
    subscriber("mail", rate="100/second")
    publish_group("mail", [{}] * 4, pace=False)
    statements_of_a_claim("mail")

    assert len(statements_of_a_claim("mail")) == 3
