from django.db import migrations, models

from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0025_backfills")]

    operations = [
        WithTablesLocked(
            [migrations.AddField(model_name="event", name="not_for", field=models.TextField(null=True))]
        ),
    ]
