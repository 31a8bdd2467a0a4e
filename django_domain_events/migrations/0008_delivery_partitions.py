from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0007_partition_tables")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="delivery",
                    name="partition_key",
                    field=models.BigIntegerField(null=True),
                ),
                migrations.AddField(
                    model_name="delivery",
                    name="partition_label",
                    field=ExactCharField(max_length=255, null=True),
                ),
                migrations.AddField(
                    model_name="delivery",
                    name="ready_at",
                    field=UTCDateTimeField(null=True),
                ),
            ]
        ),
    ]
