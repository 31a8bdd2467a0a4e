from functools import cached_property
from typing import Any, Self

from django.db import models
from django.db.models.lookups import Exact
from django.utils.translation import gettext_lazy as _

from django_domain_events.models.claim_function import CLAIM_FUNCTION, ClaimFunction
from django_domain_events.models.fields import ExactCharField, PayloadField, SparseIndex, UTCDateTimeField
from django_domain_events.models.inherited_subjects import subjects_of
from django_domain_events.models.publish_function import (
    FIRST_PUBLISH_FUNCTION,
    PUBLISH_FUNCTION,
    PublishFunction,
)
from django_domain_events.redaction import Redactor
from django_domain_events.tenancy import CURRENT, Current, Tenant, given_or_current

KEEP_FOR_EVER = -1


class _TenantColumn(models.Func):
    """`tenant`, in a query that should go by another index.

    SQLite has no statistics, and would read all of a tenant's events. A unary plus hides the index from it.
    """

    template = "%(expressions)s"

    def __init__(self) -> None:
        super().__init__("tenant")

    def as_sqlite(self, compiler: Any, connection: Any, **context: Any) -> Any:
        return self.as_sql(compiler, connection, template="+%(expressions)s", **context)


class EventQuerySet(models.QuerySet["Event"]):
    def about(self, subject: str | models.Model, tenant: "Tenant | Current" = CURRENT) -> Self:
        """One tenant's events whose subject is this model instance or this string.

        `tenant` defaults to the current one. With none, this finds the events that have none.
        With multi-table inheritance, an instance stands for its row under each parent and child model too.
        """
        rows, text = self.filter(subject__in=subjects_of(subject)), given_or_current(tenant)
        return rows.filter(tenant=None) if text is None else rows.filter(Exact(_TenantColumn(), text))


class Event(models.Model):
    """Something that happened, stored in the transaction that made it happen."""

    uuid = models.UUIDField(_("id"), unique=True)
    name = ExactCharField(_("name"), max_length=255)
    version = models.IntegerField(_("version"), db_default=1)
    data = PayloadField(_("data"), null=True)
    metadata = PayloadField(_("metadata"), default=dict)
    subject = ExactCharField(_("subject"), max_length=255, null=True)
    tenant = ExactCharField(_("tenant"), max_length=255, null=True)
    correlation_id = models.UUIDField(_("correlation id"))
    # Not a foreign key: a cause may be purged before what it caused.
    causation_id = models.UUIDField(_("causation id"), null=True)
    published_at = UTCDateTimeField(_("published"))
    erased_at = UTCDateTimeField(_("erased"), null=True)

    # The fields below are private to the app.

    # When the publisher's `after` ends. A subscriber's delay is added to this.
    available_at = UTCDateTimeField()
    scheduled_for = UTCDateTimeField(null=True)
    chain_depth = models.IntegerField(db_default=0)
    idempotency_hash = models.UUIDField(null=True)
    # Seconds or KEEP_FOR_EVER, if the event's class has its own. NULL follows the setting.
    retention = models.BigIntegerField(null=True)
    # The subscriber whose handler published the event. The first release leaves it NULL.
    published_by = ExactCharField(max_length=255, null=True)
    # The hash of its tenant and of what propagators captured, or NULL with neither. A batch has only one.
    context_key = models.UUIDField(null=True)
    # On a member of a group with `then`: the id that the `then` event has, or will have.
    then_uuid = models.UUIDField(null=True)
    # On a `then` event: its group's deliveries by status, as JSON.
    group_counts = models.CharField(max_length=255, null=True)
    # The tags of the subscribers with `backfill` whose `when` was false, or for which it was cancelled.
    not_for = models.TextField(null=True)

    objects = EventQuerySet.as_manager()

    #: True on the row that `publish` returns, unless the event was a duplicate or was suppressed.
    created = False

    class Meta:
        verbose_name = _("event")
        verbose_name_plural = _("events")
        default_permissions = ["view"]
        permissions = [
            ("replay_event", "Can replay event"),
            ("erase_event", "Can erase event"),
            ("publish_schedule", "Can publish a schedule's event now"),
        ]
        indexes = [
            models.Index(fields=["name", "id"], name="domain_events_event_name"),
            models.Index(fields=["published_at"], name="domain_events_event_time"),
            models.Index(fields=["correlation_id"], name="domain_events_event_chain"),
            SparseIndex(
                fields=["causation_id"], unless_null="causation_id", name="domain_events_event_cause"
            ),
            SparseIndex(fields=["subject"], unless_null="subject", name="domain_events_event_subject"),
            SparseIndex(fields=["tenant", "id"], unless_null="tenant", name="domain_events_event_tenant"),
            SparseIndex(
                fields=["retention", "published_at"], unless_null="retention", name="domain_events_event_kept"
            ),
            SparseIndex(
                fields=["idempotency_hash"],
                unless_null="idempotency_hash",
                unique=True,
                name="domain_events_event_once",
            ),
        ]
        constraints = [
            PublishFunction(name=FIRST_PUBLISH_FUNCTION),
            PublishFunction(name=PUBLISH_FUNCTION),
            ClaimFunction(name=CLAIM_FUNCTION),
        ]

    def __str__(self) -> str:
        return f"{self.name} {self.uuid}"

    @cached_property
    def _redactor(self) -> Redactor:
        """Redacts the errors and reasons of this event's deliveries."""
        return Redactor(self.data, self.metadata)
