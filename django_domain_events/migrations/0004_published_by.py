from django.db import migrations

from django_domain_events.models.fields import ExactCharField
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0003_delivery_keys")]

    operations = [
        WithTablesLocked(
            [migrations.AddField("event", "published_by", ExactCharField(max_length=255, null=True))]
        ),
    ]
