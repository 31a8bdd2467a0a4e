from django.db import models

from django_domain_events.models.delivery import DONE, Status
from django_domain_events.models.fields import ExactCharField, PayloadField, UTCDateTimeField


class OpenGroup(models.Model):
    """A publish whose `then` event is not published yet.

    The transaction that publishes the event deletes this row, so the event is published once.
    """

    # The id that the `then` event will have. Each member has it as `then_uuid`.
    uuid = models.UUIDField(unique=True)
    name = ExactCharField(max_length=255)
    version = models.IntegerField()
    data = PayloadField(null=True)
    subject = ExactCharField(max_length=255, null=True)
    tenant = ExactCharField(max_length=255, null=True)
    retention = models.BigIntegerField(null=True)
    # The event's subscribers in the publisher's code, by name. An ordered one has [key_source, key].
    subscribers = models.JSONField()
    despite_failures = models.BooleanField()
    opened_at = UTCDateTimeField()

    # The members lie between these ids, so `then_uuid` needs no index. Other events may lie between them too.
    first_event_id = models.BigIntegerField()
    last_event_id = models.BigIntegerField()

    # Two hints from the latest check, which spare work and never decide that the group is done: a delivery
    # that held the group, and the id of the event from which the next check reads backwards.
    held_by = models.BigIntegerField(null=True)
    resume_at = models.BigIntegerField(null=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"then {self.name} {self.uuid}"

    def is_held_by(self, status: str) -> bool:
        """Whether a delivery with this status keeps the group open."""
        return status not in DONE and not (self.despite_failures and status == Status.FAILED)
