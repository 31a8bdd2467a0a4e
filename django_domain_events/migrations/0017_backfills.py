from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField
from django_domain_events.models.unicode_text import convert_to_unicode


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0016_delivery_outcomes")]

    operations = [
        migrations.CreateModel(
            name="Backfill",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("subscriber", ExactCharField(max_length=255)),
                ("pattern", ExactCharField(max_length=255)),
                ("prefix", ExactCharField(max_length=255, null=True)),
                ("started_at", UTCDateTimeField()),
                ("since", UTCDateTimeField(null=True)),
                ("history_first_id", models.BigIntegerField()),
                ("history_id", models.BigIntegerField()),
                ("history_last_id", models.BigIntegerField()),
                ("settled_id", models.BigIntegerField()),
                ("caught_up_at", UTCDateTimeField(null=True)),
                ("followed_at", UTCDateTimeField()),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AddConstraint(
            model_name="backfill",
            constraint=models.UniqueConstraint(
                fields=("subscriber", "pattern"), name="domain_events_backfill_once"
            ),
        ),
        migrations.RunPython(convert_to_unicode, migrations.RunPython.noop, atomic=False),
    ]
