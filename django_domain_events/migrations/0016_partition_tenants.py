from django.db import migrations

from django_domain_events.models.fields import ExactCharField
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0015_allow_targets")]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="partitionstate",
                    name="tenant",
                    field=ExactCharField(max_length=255, null=True),
                ),
            ]
        ),
    ]
