from django.db import migrations, models

from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0017_wakeup_ranks")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="delivery", name="replayed", field=models.BooleanField(null=True)
                ),
            ]
        ),
    ]
