from django.db import migrations, models

from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0016_partition_tenants")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="partitionwakeup", name="calls_ahead", field=models.IntegerField(null=True)
                ),
            ]
        ),
    ]
