import uuid
from functools import partial

from django.db import migrations, models

from django_domain_events.contrib.webhooks.outbound.fields import NewestEventField, PatternsField
from django_domain_events.contrib.webhooks.signing import new_secret
from django_domain_events.contrib.webhooks.validators import validate_webhook_url
from django_domain_events.extending import TenantField, convert_to_unicode


class Migration(migrations.Migration):
    initial = True

    operations = [
        migrations.CreateModel(
            name="Endpoint",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=uuid.uuid4,
                        editable=False,
                        primary_key=True,
                        serialize=False,
                        verbose_name="id",
                    ),
                ),
                (
                    "url",
                    models.CharField(max_length=2048, validators=[validate_webhook_url], verbose_name="URL"),
                ),
                ("events", PatternsField(verbose_name="events")),
                ("tenant", TenantField(blank=True, max_length=255, null=True, verbose_name="tenant")),
                (
                    "secret",
                    models.CharField(
                        default=new_secret, editable=False, max_length=255, verbose_name="secret"
                    ),
                ),
                ("created_at", models.DateTimeField(auto_now_add=True, verbose_name="created")),
                (
                    "failing_since",
                    models.DateTimeField(editable=False, null=True, verbose_name="failing since"),
                ),
                ("disabled_at", models.DateTimeField(editable=False, null=True, verbose_name="disabled")),
                ("disabled_reason", models.TextField(default="", editable=False, verbose_name="reason")),
                ("previous_secret", models.CharField(default="", editable=False, max_length=255)),
                ("previous_secret_until", models.DateTimeField(editable=False, null=True)),
                ("last_failed_at", models.DateTimeField(editable=False, null=True)),
                ("after_event_id", NewestEventField(default=0, editable=False, serialize=False)),
            ],
            options={
                "verbose_name": "endpoint",
                "verbose_name_plural": "endpoints",
                "permissions": [("view_endpoint_secret", "Can view and rotate endpoint's secret")],
                "indexes": [models.Index(fields=["tenant", "id"], name="domain_events_endpoint_tenant")],
            },
        ),
        migrations.CreateModel(
            name="Request",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("sent_at", models.DateTimeField(verbose_name="time")),
                ("event_name", models.CharField(max_length=255, verbose_name="event")),
                ("event_uuid", models.UUIDField(verbose_name="event id")),
                ("status", models.SmallIntegerField(null=True, verbose_name="status")),
                ("duration", models.DurationField(verbose_name="duration")),
                ("answer", models.TextField(verbose_name="answer")),
                ("error", models.TextField(verbose_name="error")),
                (
                    "endpoint",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=models.CASCADE,
                        related_name="requests",
                        to="domain_events_webhooks.endpoint",
                        verbose_name="endpoint",
                    ),
                ),
            ],
            options={
                "verbose_name": "request",
                "verbose_name_plural": "requests",
                "ordering": ["-id"],
                "default_permissions": (),
                "indexes": [
                    models.Index(fields=["endpoint", "id"], name="domain_events_request_latest"),
                    models.Index(fields=["event_uuid"], name="domain_events_request_event"),
                ],
            },
        ),
        migrations.RunPython(
            partial(convert_to_unicode, app_label="domain_events_webhooks"),
            migrations.RunPython.noop,
            atomic=False,
        ),
    ]
