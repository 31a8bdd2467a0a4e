import django.db.models.deletion
from django.db import migrations, models

import django_domain_events.models.fields
from django_domain_events.models.table_locks import WithTablesLocked
from django_domain_events.models.unicode_text import convert_to_unicode


class Migration(migrations.Migration):
    dependencies = [
        ("domain_events", "0005_manager_report"),
    ]

    operations = [
        WithTablesLocked(
            [
                migrations.AddField(
                    model_name="subscriberstate",
                    name="resumed_at",
                    field=django_domain_events.models.fields.UTCDateTimeField(null=True),
                ),
            ]
        ),
        migrations.CreateModel(
            name="ActionRecord",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.UUIDField(unique=True)),
                ("name", models.CharField(max_length=16)),
                ("user_id", django_domain_events.models.fields.ExactCharField(max_length=255)),
                ("username", models.CharField(max_length=255)),
                ("log_entry_id", models.BigIntegerField(null=True)),
                ("target", django_domain_events.models.fields.ExactCharField(default="", max_length=255)),
                ("again", models.BooleanField(default=False)),
                ("reason", models.TextField(default="")),
                ("asked_at", django_domain_events.models.fields.UTCDateTimeField()),
                ("confirmed_at", django_domain_events.models.fields.UTCDateTimeField(null=True)),
                ("ended_at", django_domain_events.models.fields.UTCDateTimeField(null=True)),
                ("keep_until", django_domain_events.models.fields.UTCDateTimeField(db_index=True)),
                ("cursor", models.BigIntegerField(default=0)),
                ("changed", models.BigIntegerField(default=0)),
                ("skipped", models.JSONField(default=dict)),
                ("tenant", django_domain_events.models.fields.ExactCharField(max_length=255, null=True)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AlterModelOptions(
            name="event",
            options={
                "default_permissions": ["view"],
                "permissions": [
                    ("replay_event", "Can replay event"),
                    ("erase_event", "Can erase event"),
                    ("publish_schedule", "Can publish a schedule's event now"),
                ],
                "verbose_name": "event",
                "verbose_name_plural": "events",
            },
        ),
        migrations.CreateModel(
            name="ActionRow",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("row_id", models.BigIntegerField(db_index=True)),
                (
                    "action",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="rows",
                        to="domain_events.actionrecord",
                    ),
                ),
            ],
            options={
                "default_permissions": (),
                "constraints": [
                    models.UniqueConstraint(fields=("action", "row_id"), name="domain_events_actionrow_once")
                ],
            },
        ),
        migrations.RunPython(convert_to_unicode, migrations.RunPython.noop, atomic=False),
    ]
