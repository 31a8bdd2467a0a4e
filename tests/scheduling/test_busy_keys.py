import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import publish_group
from django_domain_events.models import Delivery


@pytest.mark.parametrize("keys", [1, 10])
def test_a_backlog_on_few_keys_takes_far_less_than_a_statement_for_each(subscriber, start_worker, keys):
    subscriber("status", ordered_by="key")
    publish_group("status", [{"key": n % keys} for n in range(2000)], pace=False)
    worker = start_worker()

    with CaptureQueriesContext(connection) as queries:
        worker.run(1, status=0.0001)

    assert not Delivery.objects.exclude(status="succeeded").exists()
    assert len(queries) < 500
