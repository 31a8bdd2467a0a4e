import pytest
from django.db import connection
from django.utils import timezone

from django_domain_events import operations, publish
from django_domain_events.models import Delivery
from tests.support.reads import rows_read


@pytest.mark.only_on("postgresql")
def test_discarding_by_target_does_not_read_the_history(db):
    event, now = publish("job"), timezone.now()
    Delivery.objects.bulk_create(
        Delivery(
            event=event,
            subscriber="work",
            target_key=n,
            status="succeeded",
            first_due_at=now,
            finished_at=now,
        )
        for n in range(2000)
    )
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE domain_events_delivery")

    assert rows_read(lambda: operations.discard(Delivery.objects.filter(subscriber="work", target="7"))) < 100
