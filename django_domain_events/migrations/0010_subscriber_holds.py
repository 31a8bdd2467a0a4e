from django.db import migrations, models

from django_domain_events.models.fields import UTCDateTimeField
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0009_event_tenants")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="subscriberstate",
                    name="breaker_open_until",
                    field=UTCDateTimeField(null=True),
                ),
                migrations.AddField(
                    model_name="subscriberstate",
                    name="breaker_state",
                    field=models.JSONField(null=True),
                ),
                migrations.AddField(
                    model_name="subscriberstate",
                    name="held_until",
                    field=UTCDateTimeField(null=True),
                ),
                migrations.AddField(
                    model_name="subscriberstate",
                    name="rebuild_token",
                    field=models.BigIntegerField(null=True),
                ),
                migrations.AddField(
                    model_name="subscriberstate",
                    name="rebuild_until",
                    field=UTCDateTimeField(null=True),
                ),
                migrations.AddField(
                    model_name="subscriberstate",
                    name="resumes_after_rebuild",
                    field=models.BooleanField(null=True),
                ),
            ]
        ),
    ]
