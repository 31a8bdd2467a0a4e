from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField
from django_domain_events.models.sqlite_alterations import AddFieldInPlace
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0012_continued_stats")]

    operations = [
        WithTablesLocked(
            [
                AddFieldInPlace(
                    model_name="delivery",
                    name="target",
                    field=ExactCharField(db_default="", default="", max_length=255, verbose_name="target"),
                ),
                AddFieldInPlace(
                    model_name="delivery",
                    name="target_key",
                    field=models.BigIntegerField(db_default=0, default=0),
                ),
            ]
        ),
    ]
