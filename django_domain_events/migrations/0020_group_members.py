from django.db import migrations, models

from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0019_open_groups")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(model_name="event", name="then_uuid", field=models.UUIDField(null=True)),
                migrations.AddField(
                    model_name="event", name="group_counts", field=models.CharField(max_length=255, null=True)
                ),
            ]
        ),
    ]
