from django.db import migrations

from django_domain_events.models.fields import UniqueIndex
from django_domain_events.models.online_index import AddIndexOnline


class Migration(migrations.Migration):
    atomic = False

    dependencies = [("domain_events", "0013_delivery_targets")]

    operations = [
        AddIndexOnline(
            model_name="delivery",
            index=UniqueIndex(
                fields=["event", "subscriber", "target_key"], name="domain_events_delivery_target"
            ),
        ),
    ]
