"""The private table of the schedules that are made at run time."""

from django.db import models
from django.utils.translation import gettext_lazy as _

from django_domain_events.models.fields import ExactCharField, PayloadField, SparseIndex


class StoredSchedule(models.Model):
    """A schedule, and how far it has got. Times are epoch seconds, as in ScheduleState."""

    name = ExactCharField(max_length=255)
    # Empty for no tenant, since a unique index lets NULLs repeat.
    tenant = ExactCharField(max_length=255)
    cron = models.TextField()
    timezone = models.CharField(max_length=255)
    catch_up = models.CharField(max_length=16)
    event_name = ExactCharField(max_length=255)
    # The version that `data` is in. NULL if the event was not declared.
    version = models.SmallIntegerField(null=True)
    data = PayloadField(null=True)

    covered_until = models.BigIntegerField()
    last_tick = models.BigIntegerField(null=True)
    # When a manager should next look: at the next tick, or to try again. NULL while it is paused.
    due_at = models.BigIntegerField(null=True)
    # Since when it cannot publish, and why.
    failing_since = models.BigIntegerField(null=True)
    error = models.TextField(default="")

    class Meta:
        verbose_name = _("schedule")
        verbose_name_plural = _("schedules")
        permissions = [("pause_schedule", "Can pause and resume any schedule")]
        constraints = [models.UniqueConstraint(fields=["name", "tenant"], name="domain_events_schedule_once")]
        indexes = [
            models.Index(fields=["due_at", "tenant"], name="domain_events_schedule_due"),
            SparseIndex(
                fields=["failing_since"], unless_null="failing_since", name="domain_events_schedule_failing"
            ),
        ]

    def __str__(self) -> str:
        return str(self.name)

    @property
    def paused(self) -> bool:
        return self.due_at is None
