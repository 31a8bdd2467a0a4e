"""The private tables with which a subscriber's partitions take turns, and keep their own limits.

A delivery that waits in a partition has a `ready_at`. Claims find its partition through a wake-up or a turn.
"""

from django.db import models

from django_domain_events.models.bookkeeping import LimitState
from django_domain_events.models.fields import ExactCharField, UTCDateTimeField

#: The key of the partition that the deliveries with no tenant and no `by` value share.
SHARED_PARTITION = 0


class PartitionWakeup(models.Model):
    """Says that a partition may have due deliveries from `ready_at` on. A claim deletes it then.

    Others only ever insert here, so the publishers of one partition do not wait for each other.
    """

    subscriber = ExactCharField(max_length=255)
    partition_key = models.BigIntegerField()
    ready_at = UTCDateTimeField()
    # For one of an event's many targets: how many calls behind the first its partition joins the queue.
    calls_ahead = models.IntegerField(null=True)
    # True if it is also for deliveries that came due before `ready_at`, as when a hold ends. Otherwise NULL.
    covers_older = models.BooleanField(null=True)

    class Meta:
        default_permissions = ()
        indexes = [models.Index(fields=["subscriber", "ready_at", "id"], name="domain_events_wakeup_due")]

    def __str__(self) -> str:
        return f"{self.subscriber} partition {self.partition_key}"


class PartitionTurn(models.Model):
    """A partition that had due deliveries left after the last claim. Write it under the subscriber's lock."""

    subscriber = ExactCharField(max_length=255)
    partition_key = models.BigIntegerField()
    # Grows with the seconds for which its calls run. The partition with the least goes next.
    virtual_runtime = models.FloatField()

    class Meta:
        default_permissions = ()
        indexes = [
            models.Index(fields=["subscriber", "virtual_runtime", "id"], name="domain_events_turn_next")
        ]
        constraints = [
            models.UniqueConstraint(fields=["subscriber", "partition_key"], name="domain_events_turn_once")
        ]

    def __str__(self) -> str:
        return f"{self.subscriber} partition {self.partition_key}"


class PartitionState(LimitState):
    """A partition's pause, limits and breaker. Most have no row. Write it under the subscriber's lock."""

    subscriber = ExactCharField(max_length=255)
    partition_key = models.BigIntegerField()
    # The partition's text, for operators. NULL where a claim made the row, since that knows only the key.
    label = ExactCharField(max_length=255, null=True)
    # The tenant within which that text counts, if it is a target.
    tenant = ExactCharField(max_length=255, null=True)
    # What `set_limits` has put in the place of the declared limits.
    own_concurrency = models.IntegerField(null=True)
    own_rate = models.CharField(max_length=255, null=True)
    # When the wake-up that ends its present hold is due, so that claims add no second one.
    wake_at = UTCDateTimeField(null=True)
    # The fingerprint of the declared limits and the names that `wake_at` was set for.
    limits_source = models.BigIntegerField(null=True)
    changed_at = UTCDateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(
                fields=["subscriber", "partition_key"], name="domain_events_partition_once"
            )
        ]

    def __str__(self) -> str:
        return f"{self.subscriber} partition {self.partition_key}"
