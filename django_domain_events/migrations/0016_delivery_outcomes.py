from django.db import migrations, models

from django_domain_events.models.sqlite_alterations import AddFieldInPlace
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0015_allow_targets")]

    operations = [
        WithTablesLocked(
            [
                AddFieldInPlace("delivery", "replayed", models.BooleanField(null=True)),
                AddFieldInPlace("delivery", "on_failure_state", models.SmallIntegerField(null=True)),
                AddFieldInPlace("delivery", "steps", models.IntegerField(db_default=0)),
                AddFieldInPlace("delivery", "checkpoint", models.TextField(null=True)),
                AddFieldInPlace("delivery", "progress", models.FloatField(null=True)),
            ]
        ),
    ]
