"""The private record of what people ask for in the admin. Nothing on a hot path reads or writes it."""

from django.db import models

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField


class ActionRecord(models.Model):
    """One action, from the question to the answer. It is also the history of the rows that it changed."""

    # The names of the actions whose rows are deliveries, and of those whose rows are events.
    ON_DELIVERIES, ON_EVENTS = ("retry", "reopen", "discard"), ("replay", "erase", "publish")

    # Requests that carry the same key are the same action.
    key = models.UUIDField(unique=True)
    name = models.CharField(max_length=16)
    # Not a foreign key: users may be in another database, and may be deleted.
    user_id = ExactCharField(max_length=255)
    username = models.CharField(max_length=255)
    log_entry_id = models.BigIntegerField(null=True)
    # The tenant that was current when the action was chosen. It can be answered only under the same one.
    tenant = ExactCharField(max_length=255, null=True)

    # The name of a subscriber or a schedule.
    target = ExactCharField(max_length=255, default="")
    # Whether a replay also resets finished deliveries.
    again = models.BooleanField(default=False)
    reason = models.TextField(default="")

    asked_at = UTCDateTimeField()
    confirmed_at = UTCDateTimeField(null=True)
    ended_at = UTCDateTimeField(null=True)
    # When a purge next looks whether the record is still needed.
    keep_until = UTCDateTimeField(db_index=True)

    # The rows are worked through in the order of their ids. This is the last id that is done.
    cursor = models.BigIntegerField(default=0)
    changed = models.BigIntegerField(default=0)
    # A count for each value of `reports.Skip`.
    skipped = models.JSONField(default=dict)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.name} by {self.username}"


class ActionRow(models.Model):
    """A delivery or an event that an action will reach or, up to the action's cursor, has changed."""

    # Without a constraint, which the database would check for each of 100,000 rows.
    action = models.ForeignKey(
        ActionRecord, models.CASCADE, related_name="rows", db_index=False, db_constraint=False
    )
    # Not a foreign key: the first release's purge does not know this table, and must not be blocked by it.
    row_id = models.BigIntegerField(db_index=True)

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["action", "row_id"], name="domain_events_actionrow_once")
        ]

    def __str__(self) -> str:
        return f"#{self.row_id}"
