from django.db import migrations, models

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField
from django_domain_events.models.unicode_text import convert_to_unicode


class Migration(migrations.Migration):
    dependencies = [("domain_events", "0006_actions")]

    operations = [
        migrations.CreateModel(
            name="PartitionState",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("paused", models.BooleanField(default=False)),
                ("resumed_at", UTCDateTimeField(null=True)),
                ("slots", models.JSONField(default=list)),
                ("starts", models.JSONField(default=list)),
                ("held_until", UTCDateTimeField(null=True)),
                ("breaker_open_until", UTCDateTimeField(null=True)),
                ("breaker_state", models.JSONField(null=True)),
                ("revision", models.BigIntegerField(default=0)),
                ("subscriber", ExactCharField(max_length=255)),
                ("partition_key", models.BigIntegerField()),
                ("label", ExactCharField(max_length=255, null=True)),
                ("tenant", ExactCharField(max_length=255, null=True)),
                ("own_concurrency", models.IntegerField(null=True)),
                ("own_rate", models.CharField(max_length=255, null=True)),
                ("wake_at", UTCDateTimeField(null=True)),
                ("limits_source", models.BigIntegerField(null=True)),
                ("changed_at", UTCDateTimeField()),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="PartitionTurn",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("subscriber", ExactCharField(max_length=255)),
                ("partition_key", models.BigIntegerField()),
                ("virtual_runtime", models.FloatField()),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="PartitionWakeup",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("subscriber", ExactCharField(max_length=255)),
                ("partition_key", models.BigIntegerField()),
                ("ready_at", UTCDateTimeField()),
                ("calls_ahead", models.IntegerField(null=True)),
                ("covers_older", models.BooleanField(null=True)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AddConstraint(
            model_name="partitionstate",
            constraint=models.UniqueConstraint(
                fields=("subscriber", "partition_key"), name="domain_events_partition_once"
            ),
        ),
        migrations.AddIndex(
            model_name="partitionturn",
            index=models.Index(
                fields=["subscriber", "virtual_runtime", "id"], name="domain_events_turn_next"
            ),
        ),
        migrations.AddConstraint(
            model_name="partitionturn",
            constraint=models.UniqueConstraint(
                fields=("subscriber", "partition_key"), name="domain_events_turn_once"
            ),
        ),
        migrations.AddIndex(
            model_name="partitionwakeup",
            index=models.Index(fields=["subscriber", "ready_at", "id"], name="domain_events_wakeup_due"),
        ),
        migrations.RunPython(convert_to_unicode, migrations.RunPython.noop, atomic=False),
    ]
