from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, PayloadField, SparseIndex
from django_domain_events.models.unicode_text import convert_to_unicode


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0017_backfills")]

    operations = [
        migrations.CreateModel(
            name="StoredSchedule",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", ExactCharField(max_length=255)),
                ("tenant", ExactCharField(max_length=255)),
                ("cron", models.TextField()),
                ("timezone", models.CharField(max_length=255)),
                ("catch_up", models.CharField(max_length=16)),
                ("event_name", ExactCharField(max_length=255)),
                ("version", models.SmallIntegerField(null=True)),
                ("data", PayloadField(null=True)),
                ("covered_until", models.BigIntegerField()),
                ("last_tick", models.BigIntegerField(null=True)),
                ("due_at", models.BigIntegerField(null=True)),
                ("failing_since", models.BigIntegerField(null=True)),
                ("error", models.TextField(default="")),
            ],
            options={
                "verbose_name": "schedule",
                "verbose_name_plural": "schedules",
                "permissions": [("pause_schedule", "Can pause and resume any schedule")],
            },
        ),
        migrations.AddConstraint(
            model_name="storedschedule",
            constraint=models.UniqueConstraint(fields=("name", "tenant"), name="domain_events_schedule_once"),
        ),
        migrations.AddIndex(
            model_name="storedschedule",
            index=models.Index(fields=["due_at", "tenant"], name="domain_events_schedule_due"),
        ),
        migrations.AddIndex(
            model_name="storedschedule",
            index=SparseIndex(
                fields=["failing_since"], unless_null="failing_since", name="domain_events_schedule_failing"
            ),
        ),
        migrations.RunPython(convert_to_unicode, migrations.RunPython.noop, atomic=False),
    ]
