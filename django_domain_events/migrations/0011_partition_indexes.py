from django.db import migrations

from django_domain_events.models.fields import SparseIndex
from django_domain_events.models.online_index import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("domain_events", "0010_subscriber_holds")]

    operations = [
        AddIndexOnline(
            model_name="delivery",
            index=SparseIndex(
                fields=["subscriber", "partition_key", "ready_at", "id"],
                name="domain_events_delivery_ready",
                unique=False,
                unless_null="ready_at",
            ),
        ),
        AddIndexOnline(
            model_name="event",
            index=SparseIndex(
                fields=["tenant", "id"], name="domain_events_event_tenant", unique=False, unless_null="tenant"
            ),
        ),
    ]
