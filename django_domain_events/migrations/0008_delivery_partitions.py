from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField
from django_domain_events.models.table_locks import WithTablesLocked

# A delivery that waits in a partition has its due time in `ready_at`. Without that column it would never run.
LEAVE_PARTITIONS = """
UPDATE domain_events_delivery
SET due_at = CASE WHEN finished_at IS NULL THEN COALESCE(due_at, ready_at) END, ready_at = NULL
WHERE ready_at IS NOT NULL;
"""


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
        migrations.RunSQL(migrations.RunSQL.noop, reverse_sql=[LEAVE_PARTITIONS]),
    ]
