from django.db import migrations, models

from django_domain_events.models.sqlite_alterations import AddFieldInPlace
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0011_partition_indexes")]

    operations = [
        WithTablesLocked(
            [
                AddFieldInPlace("subscriberstats", "continued", models.BigIntegerField(db_default=0)),
            ]
        ),
    ]
