from django.db import migrations, models

from django_domain_events.models.database_function import AddFunction
from django_domain_events.models.fields import ExactCharField
from django_domain_events.models.publish_function import PublishFunction
from django_domain_events.models.table_locks import WithTablesLocked


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0008_delivery_partitions")]

    operations = [
        AddFunction(model_name="event", constraint=PublishFunction(name="domain_events_publish_v2")),
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="event",
                    name="context_key",
                    field=models.UUIDField(null=True),
                ),
                migrations.AddField(
                    model_name="event",
                    name="tenant",
                    field=ExactCharField(max_length=255, null=True, verbose_name="tenant"),
                ),
                migrations.AddField(model_name="event", name="not_for", field=models.TextField(null=True)),
            ]
        ),
    ]
