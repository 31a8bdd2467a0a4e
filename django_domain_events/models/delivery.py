import json
from datetime import datetime
from typing import Self

from django.db import models
from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from django_domain_events.models.event import Event
from django_domain_events.models.fields import (
    ExactCharField,
    SparseIndex,
    SparseOnlyIndex,
    UniqueIndex,
    UTCDateTimeField,
)
from django_domain_events.redaction import redact


class Status(models.TextChoices):
    PENDING = "pending", _("Pending")
    RUNNING = "running", _("Running")
    RETRYING = "retrying", _("Retrying")
    SUCCEEDED = "succeeded", _("Succeeded")
    FAILED = "failed", _("Failed")
    DISCARDED = "discarded", _("Discarded")


WAITING = (Status.PENDING, Status.RETRYING)
# A failed delivery is not done: it holds its event, its key and its sequence until someone decides.
DONE = (Status.SUCCEEDED, Status.DISCARDED)
FAILING = (Status.RETRYING, Status.FAILED)
_FINISHED = (*DONE, Status.FAILED)


class OrderState(models.IntegerChoices):
    """Whether a delivery that is not done has its turn, among those of its key or of its sequence."""

    HOLDING = 0  # has started, and keeps the key until it is done
    QUEUED = 1  # in the due index; a claim checks whether it is the first of its key
    BLOCKED = 2  # behind another delivery, and out of the due index meanwhile


class OnFailure(models.IntegerChoices):
    """What `on_failure` has done about a delivery that would have become failed."""

    DUE = 0  # the failure is on record, and the function has yet to run
    DISCARDED = 1  # by on_failure="discard"
    PUBLISHED = 2  # discarded, in the transaction that published the function's event
    DECLINED = 3  # failed after all: the function returned None or raised


def with_status(*statuses: str) -> Q:
    """The rows with one of these statuses, or with any status if none is given.

    The extra conditions leave out no row. They are there so that the partial indexes can be used.
    """
    wanted = statuses or Status.values
    found = Q()
    if finished := [status for status in wanted if status in _FINISHED]:
        found |= Q(status__in=finished, finished_at__isnull=False)
    if Status.RETRYING in wanted:
        found |= Q(status=Status.RETRYING, retrying_since__isnull=False)
    if unfinished := [status for status in wanted if status in (Status.PENDING, Status.RUNNING)]:
        found |= Q(status__in=unfinished, due_at__isnull=False)
        found |= Q(status__in=unfinished, ready_at__isnull=False)
        found |= Q(status__in=unfinished, order_state__in=(OrderState.HOLDING, OrderState.BLOCKED))
    return found


class DeliveryQuerySet(models.QuerySet["Delivery"]):
    def _in_due_index(self) -> Self:
        """The rows that have a due time.

        In the due index, `suspect` comes before `due_at`. Naming both its values lets the index serve a range
        of times.
        """
        return self.filter(suspect__in=(False, True), due_at__isnull=False)

    def _blocked(self) -> Self:
        """The rows that wait for another delivery, not for a time."""
        behind = (OrderState.HOLDING, OrderState.BLOCKED)
        return self.filter(order_state__in=behind, status__in=WAITING, due_at=None, ready_at=None)

    def _in_partitions(self) -> Self:
        """The rows that wait in a partition.

        The first release leaves `ready_at` set when it retries or discards a row, so that alone is no proof.
        """
        return self.filter(ready_at__isnull=False, due_at=None, finished_at=None)

    def _of_targets(self) -> Self:
        """The rows that are for one target, even if an erase has blanked it."""
        return self.exclude(target_key=0)

    def _with_status(self, *statuses: str) -> Self:
        return self.filter(with_status(*statuses))


class Delivery(models.Model):
    """One subscriber's work on one event, or on one of that event's targets."""

    Status = Status

    event = models.ForeignKey(
        Event, models.CASCADE, related_name="deliveries", db_index=False, verbose_name=_("event")
    )
    subscriber = ExactCharField(_("subscriber"), max_length=255)
    target = ExactCharField(_("target"), max_length=255, default="", db_default="")
    status = models.CharField(_("status"), max_length=9, choices=Status)
    attempts = models.IntegerField(_("attempts"), db_default=0)
    # NULL when there is nothing to claim. While the delivery runs this is the end of its lease, so it comes
    # due again if its worker is lost.
    due_at = UTCDateTimeField(_("due"), null=True)
    finished_at = UTCDateTimeField(_("finished"), null=True)
    last_error = models.TextField(_("last error"), db_default="")

    # The fields below are private to the app. No counter is a PositiveIntegerField, since PostgreSQL
    # compiles each check constraint anew for every statement.

    first_due_at = UTCDateTimeField()
    # Identifies the lease. Every write by a worker is conditional on it, so a worker that lost its lease
    # changes nothing.
    token = models.BigIntegerField(null=True)
    # How often its message was sent to a remote runner. While this is above 0, due_at is the next resend.
    sends = models.IntegerField(db_default=0)
    discard_requested = models.BooleanField(db_default=False)
    # Incremented by a replay with again=True, to make a new delivery_key.
    generation = models.IntegerField(db_default=0)
    # True if a replay or a rebuild has added or reset it, or if it is backfilled history. Otherwise NULL.
    replayed = models.BooleanField(null=True)
    # The subscriber's `when` or key function raised, so a worker must evaluate it again.
    unrouted = models.BooleanField(db_default=False)

    # The retry policy's state, which a manual retry resets.
    failures = models.IntegerField(db_default=0)
    timeouts = models.IntegerField(db_default=0)
    retrying_since = UTCDateTimeField(null=True)

    # The latest failure's cause, to group by.
    error_class = models.CharField(max_length=255, db_default="")
    error_location = models.CharField(max_length=255, db_default="", db_column="error_place")
    failed_at = UTCDateTimeField(null=True)

    # An OnFailure, or NULL. The first release leaves it set when it retries a row.
    on_failure_state = models.SmallIntegerField(null=True)

    # How many steps have ended with Continue, and what the latest gave. The checkpoint is JSON, kept as text
    # so that every database returns it exactly.
    steps = models.IntegerField(db_default=0)
    checkpoint = models.TextField(null=True)
    progress = models.FloatField(null=True)

    # A suspect is a delivery that was running when its worker died. It may have caused that, so it is run
    # again alone. `crashes` counts its starts as a suspect.
    suspect = models.BooleanField(db_default=False)
    crashes = models.SmallIntegerField(db_default=0)

    # The hash of its `ordered_by` or `dedupe_by` value.
    key = models.UUIDField(null=True)
    # The fingerprint of the option that gave the key. NULL if there is no such option, and in rows that the
    # first release wrote.
    key_source = models.BigIntegerField(null=True)
    # The delivery was published under `dedupe_by` with this key, so a newer duplicate may replace it.
    # NULL where `key_source` is.
    replaceable = models.BooleanField(null=True)
    order_state = models.SmallIntegerField(null=True, db_column="place")
    # The delivery's position in the order of its event's sequential subscribers.
    position = models.IntegerField(null=True)
    # How many older deliveries of its dedupe key this one has replaced.
    replaces = models.IntegerField(db_default=0)
    # The longest batch that it may join, halved each time that its batch fails.
    max_batch = models.IntegerField(null=True)

    # The hash of its target, or 0 if it has none. It keeps the row unique when an erase blanks the text.
    target_key = models.BigIntegerField(default=0, db_default=0)

    # The hash of its partition's text, or NULL if it has none.
    partition_key = models.BigIntegerField(null=True)
    # That text, if it comes from `by` or the target, and not from the event's tenant.
    partition_label = ExactCharField(max_length=255, null=True)
    # Its due time while it waits in its partition. `due_at` is NULL meanwhile.
    ready_at = UTCDateTimeField(null=True)

    objects = DeliveryQuerySet.as_manager()

    class Meta:
        verbose_name = _("delivery")
        verbose_name_plural = _("deliveries")
        default_permissions = ["view"]
        permissions = [
            ("retry_delivery", "Can retry delivery"),
            ("discard_delivery", "Can discard delivery"),
            ("pause_subscriber", "Can pause and resume subscriber"),
        ]
        indexes = [
            UniqueIndex(fields=["event", "subscriber", "target_key"], name="domain_events_delivery_target"),
            SparseIndex(
                fields=["subscriber", "suspect", "due_at", "id"],
                unless_null="due_at",
                name="domain_events_delivery_due",
            ),
            SparseIndex(
                fields=["order_state", "subscriber", "key", "first_due_at", "id"],
                unless_null="order_state",
                name="domain_events_delivery_line",
            ),
            SparseIndex(
                fields=["subscriber", "partition_key", "ready_at", "id"],
                unless_null="ready_at",
                name="domain_events_delivery_ready",
            ),
            # For the lists in the admin and the commands. A row enters this index once, when it ends, so
            # publishing and claiming do not pay for it.
            SparseIndex(
                fields=["status", "subscriber"],
                unless_null="finished_at",
                name="domain_events_delivery_ended",
            ),
            # Finds the retrying deliveries within a big backlog. A row that never fails never enters it.
            SparseOnlyIndex(
                fields=["status", "subscriber"],
                unless_null="retrying_since",
                name="domain_events_delivery_retried",
            ),
        ]
        constraints = [
            models.CheckConstraint(
                name="domain_events_delivery_state",
                # Written with OR, because PostgreSQL is slow to compile IN lists.
                condition=Q(
                    status=Status.RUNNING, token__isnull=False, due_at__isnull=False, finished_at=None
                )
                | Q(Q(status=Status.PENDING) | Q(status=Status.RETRYING), token=None, finished_at=None)
                | Q(
                    Q(status=Status.SUCCEEDED) | Q(status=Status.FAILED) | Q(status=Status.DISCARDED),
                    token=None,
                    due_at=None,
                    finished_at__isnull=False,
                ),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.subscriber} #{self.pk}"

    @property
    def _due_time(self) -> datetime | None:
        """When it is due, also while it waits in a partition. None if it is finished or held back."""
        return None if self.finished_at else self.due_at or self.ready_at

    @property
    def _checkpoint_text(self) -> str:
        """JSON without the values under sensitive names. It may quote others, so show it as an error is."""
        return json.dumps(redact(json.loads(self.checkpoint)), ensure_ascii=False) if self.checkpoint else ""

    @property
    def _percent_done(self) -> int | None:
        """What its latest step has reported, rounded down. None once it has succeeded."""
        is_known = self.progress is not None and self.status != Status.SUCCEEDED
        return int(round((self.progress or 0) * 100, 6)) if is_known else None

    @property
    def _on_failure(self) -> OnFailure | None:
        """`on_failure_state`, unless a discard or the first release's retry has outdated it."""
        if self.on_failure_state is None:
            return None
        state = OnFailure(self.on_failure_state)
        if state is OnFailure.DUE:
            return None if self.finished_at else state
        status = Status.FAILED if state is OnFailure.DECLINED else Status.DISCARDED
        return state if self.status == status else None

    @property
    def redacted_error(self) -> str:
        """`last_error` with sensitive values hidden. It reads the event, so use `select_related` for many."""
        return self.event._redactor.redact(self.last_error) if self.last_error else ""


class FailedAttempt(models.Model):
    """The error of one attempt. A delivery keeps its first few and its latest."""

    KEEP_FIRST, KEEP_LATEST = 5, 20
    #: The `error` starts so if it is the `on_failure` function's, and not the handler's.
    OF_FUNCTION = "on_failure raised "

    delivery = models.ForeignKey(Delivery, models.CASCADE, related_name="failed_attempts")
    number = models.PositiveIntegerField(_("attempt"))
    failed_at = UTCDateTimeField(_("failed"))
    seconds = models.FloatField(_("run time"))
    error = models.TextField(_("error"))
    traceback = models.TextField(_("traceback"))

    class Meta:
        default_permissions = ()
        ordering = ["id"]

    def __str__(self) -> str:
        return f"attempt {self.number}"
