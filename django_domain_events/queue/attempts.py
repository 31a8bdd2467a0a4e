"""The history of a delivery's failed attempts."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from django.db.models import OuterRef, Subquery, TextField, Value
from django.db.models.functions import Coalesce

from django_domain_events.backends.base import Backend
from django_domain_events.failures import Failure
from django_domain_events.models.delivery import FailedAttempt

_FIRST, _LATEST = FailedAttempt.KEEP_FIRST, FailedAttempt.KEEP_LATEST
_TABLE = FailedAttempt._meta.db_table


class NewAttempt(NamedTuple):
    delivery_id: int
    number: int
    failure: Failure
    seconds: float


def keep_attempts(db: Backend, new: Sequence[NewAttempt], now: datetime) -> None:
    """Add attempts, and drop those between each delivery's first few and its latest."""
    failed_at = db.timestamp(now)
    # Model instances would take several times as long.
    db.insert_rows(
        _TABLE,
        ("delivery_id", "number", "failed_at", "seconds", "error", "traceback"),
        [(id, number, failed_at, seconds, why.summary, why.traceback) for id, number, why, seconds in new],
    )
    last_dropped = {one.delivery_id: one.number - _LATEST for one in new if one.number > _FIRST + _LATEST}
    if last_dropped:
        middle = FailedAttempt.objects.using(db.alias).filter(
            delivery_id__in=last_dropped, number__gt=_FIRST, number__lte=max(last_dropped.values())
        )
        rows = middle.order_by().values_list("id", "delivery_id", "number")
        dropped = [id for id, delivery_id, number in rows if number <= last_dropped[delivery_id]]
        db.delete_rows(_TABLE, dropped)


def latest_error() -> Coalesce:
    """In a query of deliveries, the error of each one's latest failed attempt, or an empty text."""
    of_handlers = FailedAttempt.objects.exclude(error__startswith=FailedAttempt.OF_FUNCTION)
    errors = of_handlers.filter(delivery_id=OuterRef("id")).order_by("-id").values("error")
    return Coalesce(Subquery(errors[:1]), Value(""), output_field=TextField())
