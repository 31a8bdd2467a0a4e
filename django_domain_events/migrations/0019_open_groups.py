from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, PayloadField, UTCDateTimeField
from django_domain_events.models.unicode_text import convert_to_unicode


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0018_stored_schedules")]

    operations = [
        migrations.CreateModel(
            name="OpenGroup",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("uuid", models.UUIDField(unique=True)),
                ("name", ExactCharField(max_length=255)),
                ("version", models.IntegerField()),
                ("data", PayloadField(null=True)),
                ("subject", ExactCharField(max_length=255, null=True)),
                ("tenant", ExactCharField(max_length=255, null=True)),
                ("retention", models.BigIntegerField(null=True)),
                ("subscribers", models.JSONField()),
                ("despite_failures", models.BooleanField()),
                ("opened_at", UTCDateTimeField()),
                ("first_event_id", models.BigIntegerField()),
                ("last_event_id", models.BigIntegerField()),
                ("held_by", models.BigIntegerField(null=True)),
                ("resume_at", models.BigIntegerField(null=True)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.RunPython(convert_to_unicode, migrations.RunPython.noop, atomic=False),
    ]
