"""The private table that says how far each subscriber with `backfill` has got."""

from django.db import models
from django.db.models import Exists, OuterRef, Q
from django.db.models.functions import Left, Length

from django_domain_events.models.fields import ExactCharField, UTCDateTimeField


class Backfill(models.Model):
    """One subscriber's backfill of one event name or pattern. It stays until an operator has it forgotten."""

    subscriber = ExactCharField(max_length=255)
    pattern = ExactCharField(max_length=255)
    # What comes before the pattern's first `*`, for a purge to match names by. NULL for a plain name.
    prefix = ExactCharField(max_length=255, null=True)

    started_at = UTCDateTimeField()
    # The history goes back to this moment. NULL for all of it.
    since = UTCDateTimeField(null=True)

    # Event ids. The history lies after the first and up to the last, and has been read up to `history_id`.
    history_first_id = models.BigIntegerField()
    history_id = models.BigIntegerField()
    history_last_id = models.BigIntegerField()
    # Each event up to this id has been offered, and no open transaction can still commit one of them.
    settled_id = models.BigIntegerField()

    # When the history was in, along with all that had been committed meanwhile.
    caught_up_at = UTCDateTimeField(null=True)
    # When a manager last worked on it, to about a minute.
    followed_at = UTCDateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["subscriber", "pattern"], name="domain_events_backfill_once")
        ]

    def __str__(self) -> str:
        return f"{self.pattern} for {self.subscriber}"

    @property
    def has_history_left(self) -> bool:
        return self.history_id < self.history_last_id


def awaits_backfill() -> Exists:
    """A condition on events. It needs only the rows, so it holds in code that lacks the subscriber."""
    name = OuterRef("name")
    return Exists(
        Backfill.objects.filter(
            Q(pattern=name) | Q(prefix=Left(name, Length("prefix"))),
            Q(since=None) | Q(since__lte=OuterRef("published_at")),
            settled_id__lt=OuterRef("id"),
        )
    )
